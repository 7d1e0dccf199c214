"""`ota target-files`: zips a product folder as target files."""

from pathlib import Path

import click

from recovery.cli.common import ANY_PATH, Command, json_option, key_value, say, say_json
from recovery.cli.progress import progress_bar


@click.command("target-files", cls=Command)
@click.argument("product", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("output", metavar="OUT.zip", type=ANY_PATH, required=False)
@click.option("-o", "--output", "named_output", type=ANY_PATH, help="Another way to give OUT.zip.")
@click.option(
    "--info",
    multiple=True,
    metavar="KEY=VALUE",
    callback=lambda _context, _option, texts: dict(map(key_value, texts)),
    help="A line of misc_info.txt, such as system_size=1073741824. May be repeated.",
)
@json_option
def command(
    product: Path,
    output: Path | None,
    named_output: Path | None,
    info: dict[str, str],
    as_json: bool,
) -> None:
    """Make target files, for `ota build`, from a product folder.

    PRODUCT holds system/, and any of vendor/, root/, recovery/root/, kernel, NAME.img, updater,
    misc_info.txt and filesystem_config.txt.
    """
    from otatools.build.assemble import assemble_target_files

    path = output or named_output
    if path is None or (output and named_output):
        raise click.UsageError("Name the output once, as OUT.zip or with -o.")
    folders = assemble_target_files(product, path, info, progress_bar)
    if as_json:
        say_json({"output": str(path), "folders": folders})
    else:
        say(f"{path}: target files with {', '.join(folders)}")
