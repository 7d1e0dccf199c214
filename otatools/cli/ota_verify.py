"""`ota verify`: checks a package's whole-file signature, and those of an A/B payload."""

from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keys.errors import SignatureError
from keys.key_files import find_trust_store
from keys.source import FileSource, Progress, ReadableAt
from recovery.cli.common import ANY_PATH, INPUT_FILE, Command, json_option, say, say_json
from recovery.cli.progress import progress_bar
from updater.base.host_io import reuse_buffers
from updater.base.threads import in_background
from updater.errors import PackageError, UpdaterError
from updater.package.archive import Archive
from updater.package.kind import FileKind, is_ab, kind_of
from updater.package.metadata import read_metadata
from updater.package.payload.headers import PROPERTIES_ENTRY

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
    help="Whom to trust: a key's NAME, certificates, an otacerts.zip or a /res/keys file.",
)
@click.option(
    "--quick",
    is_flag=True,
    help="In an A/B zip, leave out the payload signature and FILE_HASH: one hash instead of three.",
)
@json_option
def command(
    package: Path,
    more_stores: tuple[Path, ...],
    stores: tuple[Path, ...],
    quick: bool,
    as_json: bool,
) -> None:
    """Check a package's signature as recovery does.

    Exits with 0 if a trusted key signed it. Otherwise says whether it is unsigned, truncated,
    tampered with or signed by someone else, and exits with 1. An A/B payload, in the zip or by
    itself, is also checked as update_engine does.
    """
    reuse_buffers()
    trusted = _load_stores(stores + more_stores)
    signer = payload_signer = None
    with FileSource.open(package) as source:
        is_bare = kind_of(source) is FileKind.PAYLOAD
        with_data = is_bare or not quick
        check = partial(_verify_payload, source, None if is_bare else package, trusted, with_data)
        try:
            with in_background(check) as payload_result:
                signer = None if is_bare else _verify_zip(source, trusted)
                with progress_bar("Verifying the payload") as progress:
                    payload_signer = payload_result(progress)
        except SignatureError as error:
            if as_json:
                say_json(_report(package, _claimed_signer(source), trusted, error, error.reason))
            raise
        except UpdaterError as error:
            if as_json:
                say_json(_report(package, signer, trusted, error, "payload"))
            raise
    if as_json:
        report = _report(package, signer or payload_signer, trusted)
        if payload_signer:
            report |= {"payload_signer": payload_signer.as_json(), "payload_hashed": with_data}
        say_json(report)
        return
    of_payload = "payload signatures" if with_data else "payload metadata signature"
    for what, key in ("whole-file signature", signer), (of_payload, payload_signer):
        if key:
            say(f"{package}: {what} verified\n  signed by: {key}")


def _verify_zip(source: ReadableAt, trusted: list["TrustedKey"]) -> "TrustedKey":
    from keys.verify import verify_package

    with progress_bar("Verifying") as progress:
        return verify_package(source, trusted, progress)


def _claimed_signer(source: ReadableAt) -> "TrustedKey | None":
    from keys.verify import read_signer

    with suppress(SignatureError):
        return read_signer(source)
    return None


def _ab_archive(source: ReadableAt, name: str) -> Archive | None:
    with suppress(PackageError):  # what is wrong with a signed zip is for an install to say
        archive = Archive(source, name)
        if is_ab(archive, read_metadata(archive)) and PROPERTIES_ENTRY in archive:
            return archive
    return None


def _verify_payload(
    source: ReadableAt,
    zip_path: Path | None,
    trusted: list["TrustedKey"],
    with_data: bool,
    progress: Progress,
) -> "TrustedKey | None":
    """Returns None for a zip with no payload. Its word counts only if the zip's signature holds."""
    archive = _ab_archive(source, str(zip_path)) if zip_path else None
    if zip_path and not archive:
        return None
    from updater.engine.authenticity import verify_payload
    from updater.package.payload.errors import PayloadError
    from updater.package.payload.locate import FoundPayload, payload_in_zip

    try:
        payload = payload_in_zip(archive) if archive else FoundPayload(source, source.size)
        return verify_payload(payload, trusted, progress, with_data=with_data)
    except PayloadError as error:
        zip_holds = "the zip's whole-file signature holds, but " if archive else ""
        message = f"{zip_holds}update_engine would report {error.code.label}: {error}"
        raise PayloadError(error.code, message) from None


def _load_stores(paths: Iterable[Path]) -> list["TrustedKey"]:
    from keys.trust import load_trust_store

    return [key for path in paths for key in load_trust_store(find_trust_store(path))]


def _report(
    package: Path,
    signer: "TrustedKey | None",
    trusted: list["TrustedKey"],
    error: Exception | None = None,
    reason: str | None = None,
) -> dict[str, object]:
    return {
        "package": str(package),
        "verified": error is None,
        "reason": reason,
        "message": str(error) if error else None,
        "signer": signer.as_json() if signer else None,
        "trusted": [key.as_json() for key in trusted],
    }
