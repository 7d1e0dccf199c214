"""`ota sign`: puts a whole-file signature on a zip."""

from pathlib import Path

import click

from otatools.cli.passwords import load_signing_key, password_option
from recovery.cli.common import ANY_PATH, INPUT_FILE, Command, json_option, say, say_json
from recovery.cli.progress import progress_bar
from updater.base.atomic_output import atomic_output
from updater.package.archive import Archive
from updater.package.kind import is_ab
from updater.package.layout import PAYLOAD, layout_problem
from updater.package.metadata import read_metadata

_PAYLOAD_WARNING = (
    f"{PAYLOAD} has a signature of its own, which is unchanged: "
    "a device must trust that key as well"
)


@click.command("sign", cls=Command)
@click.argument("package", metavar="ZIP", type=INPUT_FILE)
@click.option(
    "-k", "--key", "name", required=True, metavar="NAME", help="NAME.pk8 and NAME.x509.pem."
)
@click.option("-o", "--output", required=True, type=ANY_PATH, help="The signed zip; may be ZIP.")
@password_option
@json_option
def command(
    package: Path, name: str, output: Path, password_file: Path | None, as_json: bool
) -> None:
    """Sign a zip so that recovery accepts it.

    Any earlier whole-file signature is replaced. The entries stay as they are, where they are.
    """
    from keys.signing import key_paths, sign_package

    if output.resolve() in (path.resolve() for path in key_paths(name)):
        raise click.BadParameter(f"{output} is part of the key", param_hint="--output")
    with Archive.open(package) as archive:
        has_payload = is_ab(archive, read_metadata(archive))
        key = load_signing_key(name, password_file)
        with atomic_output(output) as stream, progress_bar("Signing") as progress:
            sign_package(archive.source, key, stream, progress)
    warning = _PAYLOAD_WARNING if has_payload else layout_problem(archive)
    if warning:
        say(f"Warning: {warning}", err=True)
    if as_json:
        say_json({"output": str(output), "key": key.trusted_key.as_json(), "warning": warning})
    else:
        say(f"{output}: signed by {key.trusted_key}")
