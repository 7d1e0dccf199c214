"""`ota sign`: puts a whole-file signature on a zip, and on request signs its payload."""

import os
from pathlib import Path

import click

from keys.key_files import find_key_files
from otatools.cli.key_options import SIGNING_KEY_HELP, load_signing_key, password_option
from recovery.cli.common import ANY_PATH, INPUT_FILE, Command, json_option, key_value, say, say_json
from recovery.cli.progress import progress_bar
from updater.base.atomic_output import atomic_output
from updater.package.archive import Archive
from updater.package.kind import is_ab
from updater.package.layout import PAYLOAD, layout_problem
from updater.package.metadata import read_metadata
from updater.package.property_files import stale_places

_PAYLOAD_WARNING = (
    f"{PAYLOAD} has a signature of its own, which is unchanged: "
    "a device must trust that key as well. --payload signs it too"
)
_AVB_WARNING = (
    "vbmeta is not made again, so verified boot refuses a replaced image unless the bootloader is "
    "unlocked. avbroot signs images for that"
)


@click.command("sign", cls=Command)
@click.argument("package", metavar="ZIP", type=INPUT_FILE)
@click.option("-k", "--key", "name", required=True, metavar="NAME", help=SIGNING_KEY_HELP)
@click.option("-o", "--output", required=True, type=ANY_PATH, help="The signed zip; may be ZIP.")
@click.option("--payload", is_flag=True, help="In an A/B zip, sign payload.bin as well.")
@click.option(
    "--replace",
    "replacements",
    multiple=True,
    metavar="NAME=IMAGE",
    help="With --payload: swap a partition's image in a full package. May be repeated.",
)
@password_option
@json_option
def command(
    package: Path,
    name: str,
    output: Path,
    payload: bool,
    replacements: tuple[str, ...],
    password_file: Path | None,
    as_json: bool,
) -> None:
    """Sign a zip so that recovery accepts it.

    Any earlier whole-file signature is replaced. The entries stay as they are, where they are,
    unless --payload is given. Images are never signed for verified boot.
    """
    from keys.signing import sign_package

    images = _images(replacements)
    if images and not payload:
        raise click.UsageError("--replace changes the payload, so it needs --payload.")
    secrets = *find_key_files(name), *filter(None, [password_file])
    for paths, what in (secrets, "part of the key"), (images.values(), "an image"):
        if output.resolve() in (path.resolve() for path in paths):
            raise click.BadParameter(f"{output} is {what}", param_hint="--output")
    with Archive.open(package) as archive:
        key = load_signing_key(name, password_file)
        if payload:
            from otatools.build.resign import resign_package

            warnings = resign_package(archive, key, output, images, progress_bar)
            warnings += [_AVB_WARNING] * bool(images)
        else:
            warnings = _warnings(archive)
            with atomic_output(output) as stream, progress_bar("Signing") as progress:
                sign_package(archive.source, key, stream, progress)
    for warning in warnings:
        say(f"Warning: {warning}", err=True)
    if as_json:
        report = {"output": str(output), "key": key.trusted_key.as_json()}
        changes = {"payload_signed": payload, "replaced": list(images)}
        say_json({**report, "warning": "; ".join(warnings) or None, **changes})
    else:
        say(f"{output}: {'zip and payload ' * payload}signed by {key.trusted_key}")


def _images(replacements: tuple[str, ...]) -> dict[str, Path]:
    images = {}
    for name, path in map(key_value, replacements):
        if name in images:
            raise click.BadParameter(f"{name} is given twice", param_hint="--replace")
        images[name] = Path(INPUT_FILE.convert(os.path.expanduser(path), None, None))
    return images


def _warnings(archive: Archive) -> list[str]:
    metadata = read_metadata(archive)
    if not is_ab(archive, metadata):
        return list(filter(None, [layout_problem(archive.name, archive.entries)]))
    stale = next(stale_places(metadata, archive.entries), None)
    return [_PAYLOAD_WARNING, *([f"{stale}. --payload mends that"] if stale else [])]
