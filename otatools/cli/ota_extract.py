"""`ota extract`: partition images out of a package."""

from dataclasses import asdict
from pathlib import Path

import click

from otatools.cli.locations import package_argument
from recovery.cli.common import Command, json_option, say, say_json
from recovery.cli.progress import progress_bar
from updater.base.sizes import format_size


@click.command("extract", cls=Command, short_help="Write a package's partition images.")
@package_argument
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="OUT",
    type=click.Path(file_okay=False, path_type=Path),
    help="The folder for NAME.img. It is made if need be.",
)
@click.option(
    "-s",
    "--source",
    metavar="OLD",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="For an incremental: a folder with the old build's NAME.img, raw or sparse. Only read.",
)
@click.option(
    "-p",
    "--partition",
    "partitions",
    multiple=True,
    metavar="NAME[,NAME]",
    help="Only these partitions. May be repeated.",
)
@json_option
def command(
    package: str, output: Path, source: Path | None, partitions: tuple[str, ...], as_json: bool
) -> None:
    """Write the partition images of a block OTA, an A/B OTA or a payload.bin.

    Every hash in the package is checked; no key is needed. The output of one package is the
    --source of the next incremental. PACKAGE may be a URL, of which only the partitions asked
    for are fetched.
    """
    from otatools.contents.extract import extract_images
    from otatools.contents.kinds import read_contents
    from updater.package.address import public_name
    from updater.package.location import open_location

    names = (name.strip() for option in partitions for name in option.split(","))
    wanted = [name.removesuffix(".img") for name in names if name]
    images = []
    with open_location(package) as file:
        contents = read_contents(file, public_name(package))
        for image in extract_images(contents, output, source, wanted, progress_bar):
            images.append(asdict(image) | {"path": str(image.path)})
            if not as_json:
                say(f"{image.path}  {format_size(image.size)}  ({image.method})")
    if as_json:
        say_json({"package": public_name(package), "images": images, "notes": contents.notes})
    else:
        for note in contents.notes:
            say(f"note: {note}", err=True)
