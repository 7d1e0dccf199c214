"""`ota extract`: partition images out of whatever holds them."""

import re
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from edify.text import one_line
from otatools.cli.locations import existing_location, location_options
from recovery.cli.common import Command, json_option, say, say_json
from recovery.cli.progress import progress_bar
from updater.base.sizes import format_size
from updater.errors import UpdaterError, describe
from updater.package.address import is_web, local_path, public_name

if TYPE_CHECKING:
    from otatools.contents.extract import Extracted, Extraction
    from otatools.contents.opening import Request

_SUFFIXES = re.compile(
    r"(?:\.(?:zip|tar|md5|t[gx]z|img|bin|new|dat|transfer|list|br|[gx]z|zst|lz4|bz2))+"
    r"(?:(?:_sparsechunk)?\.\d+)?$",
    re.IGNORECASE,
)


@click.command("extract", cls=Command, short_help="Write the partition images in a download.")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for NAME.img. It is made if need be (default: PACKAGE-images, here).",
)
@click.option(
    "-s",
    "--source",
    "sources",
    multiple=True,
    metavar="OLD",
    callback=lambda context, option, texts: [existing_location(context, option, t) for t in texts],
    help="For an incremental: the old build, as its package, its super or a folder of NAME.img. "
    "Repeat it, oldest first, to go through earlier incrementals. Only read.",
)
@click.option(
    "-p",
    "--partition",
    "partitions",
    multiple=True,
    metavar="NAME[,NAME]",
    help="Only these partitions, with or without the slot, or these entries. May be repeated.",
)
@location_options
@json_option
def command(
    package: str,
    output: Path | None,
    sources: list[str],
    partitions: tuple[str, ...],
    request: "Request",
    as_json: bool,
) -> None:
    """Write the partition images of an OTA, a ROM, a super image or a firmware archive.

    PACKAGE is a file, a folder or a URL. Zips, tars and compressions inside it are opened too, but
    only as far as --partition needs. Every image is written, or named with the reason why not.
    Hashes are checked, and no key is needed.
    """
    from otatools.contents.extract import Extraction
    from otatools.contents.older_build import OlderBuild
    from otatools.contents.opening import open_contents
    from updater.base.host_io import reuse_buffers

    reuse_buffers()
    names = (name.strip() for option in partitions for name in option.split(","))
    wanted = list(dict.fromkeys(filter(None, names)))
    if partitions and not wanted:
        raise click.UsageError("--partition needs a name, such as boot")
    output = output or _default_output(package)
    request = request._replace(wanted=wanted, output=output)
    extraction = None
    try:
        with ExitStack() as stack:
            opened, older = stack.enter_context(open_contents(package, request)), None
            for source in sources:
                of_source = request._replace(wanted=(), is_source=True)
                older = OlderBuild(stack.enter_context(open_contents(source, of_source)), older)
            extraction = Extraction(opened.contents, output, older, wanted)
            _write_all(extraction.run(progress_bar, opened.paths), quietly=as_json)
    except (UpdaterError, OSError) as error:
        _report(package, extraction, describe(error), as_json)
        raise
    _report(package, extraction, None, as_json)


def _write_all(images: Iterator["Extracted"], quietly: bool) -> None:
    try:
        for image in images:
            if not quietly:
                say(one_line(f"{image.path}  {format_size(image.size)}  ({image.method})"))
    except BrokenPipeError:  # `| head` cuts the list short, and not the work
        _write_all(images, quietly=True)
        raise


def _default_output(package: str) -> Path:
    from otatools.contents.unpacking.names import file_safe

    path = Path(public_name(package)) if is_web(package) else Path(local_path(package)).resolve()
    return Path(f"{file_safe(_SUFFIXES.sub('', path.name))}-images")


def _report(package: str, done: "Extraction | None", error: str | None, as_json: bool) -> None:
    from otatools.contents.report import left_out_json, left_out_lines

    written, left_out, notes = (done.written, done.left_out, done.notes) if done else ([], [], [])
    if as_json:
        say_json(
            {
                "package": public_name(package),
                "images": [asdict(image) | {"path": str(image.path)} for image in written],
                "left_out": left_out_json(left_out),
                "notes": notes,
                "error": error,
            }
        )
        return
    for line in left_out_lines(left_out):
        say(f"left out: {line}")
    for note in notes:
        if note not in (error or ""):
            say(one_line(f"note: {note}"), err=True)
