"""`ota verify`: checks a package's whole-file signature."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keys.errors import SignatureError
from keys.source import FileSource
from recovery.cli.common import ANY_PATH, INPUT_FILE, Command, json_option, say, say_json
from recovery.cli.progress import progress_bar

if TYPE_CHECKING:
    from keys.trust import TrustedKey


@click.command("verify", cls=Command)
@click.argument("package", metavar="ZIP", type=INPUT_FILE)
@click.argument("more_stores", metavar="", nargs=-1, type=ANY_PATH)
@click.option(
    "-k",
    "--key",
    "stores",
    required=True,
    multiple=True,
    type=ANY_PATH,
    metavar="FILE...",
    help="Whom to trust: certificates (PEM or DER), an otacerts.zip or a /res/keys file.",
)
@json_option
def command(
    package: Path, more_stores: tuple[Path, ...], stores: tuple[Path, ...], as_json: bool
) -> None:
    """Check a package's signature as recovery does.

    Exits with 0 if a trusted key signed it. Otherwise says whether it is unsigned, truncated,
    tampered with or signed by someone else, and exits with 1.
    """
    from keys.verify import read_signer, verify_package

    trusted = _load_stores(stores + more_stores)
    with FileSource.open(package) as source:
        try:
            with progress_bar("Verifying") as progress:
                signer = verify_package(source, trusted, progress)
        except SignatureError as error:
            if as_json:
                claimed = None
                with suppress(SignatureError):
                    claimed = read_signer(source)
                say_json(_report(package, claimed, trusted, error))
            raise
    if as_json:
        say_json(_report(package, signer, trusted, None))
    else:
        say(f"{package}: whole-file signature verified\n  signed by: {signer}")


def _load_stores(paths: Iterable[Path]) -> list["TrustedKey"]:
    from keys.trust import load_trust_store

    trusted = []
    for path in paths:
        certificate = Path(f"{path}.x509.pem")  # the NAME that `ota sign` takes will do
        trusted += load_trust_store(
            certificate if not path.is_file() and certificate.is_file() else path
        )
    return trusted


def _report(
    package: Path,
    signer: "TrustedKey | None",
    trusted: list["TrustedKey"],
    error: SignatureError | None,
) -> dict[str, object]:
    return {
        "package": str(package),
        "verified": error is None,
        "reason": error.reason if error else None,
        "message": str(error) if error else None,
        "signer": signer.as_json() if signer else None,
        "trusted": [key.as_json() for key in trusted],
    }
