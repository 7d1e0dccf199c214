"""`ota target-files`: zips a product folder as target files."""

from pathlib import Path

import click

from otatools.cli.outputs import output_argument
from recovery.cli.common import Command, json_option, key_value, say, say_json
from recovery.cli.progress import progress_bar


@click.command("target-files", cls=Command)
@click.argument("product", type=click.Path(exists=True, file_okay=False, path_type=Path))
@output_argument
@click.option(
    "--info",
    multiple=True,
    metavar="KEY=VALUE",
    callback=lambda _context, _option, texts: dict(map(key_value, texts)),
    help="A line of misc_info.txt, such as system_size=1073741824. May be repeated.",
)
@json_option
def command(product: Path, output: Path, info: dict[str, str], as_json: bool) -> None:
    """Make target files, for `ota build`, from a product folder.

    PRODUCT holds system/, and any of vendor/, root/, recovery/root/, kernel, NAME.img, updater,
    misc_info.txt and filesystem_config.txt.
    """
    from otatools.build.assemble import assemble_target_files

    folders = assemble_target_files(product, output, info, progress_bar)
    if as_json:
        say_json({"output": str(output), "folders": folders})
    else:
        say(f"{output}: target files with {', '.join(folders)}")
