"""`edify new`."""

import shlex
from pathlib import Path

import click

from otatools.authoring.new import KINDS, start_package
from otatools.cli.outputs import binary_option
from recovery.cli.common import ANY_PATH, Command, json_option, say, say_json


@click.command("new", cls=Command, short_help="Start a package that works.")
@click.argument("folder", metavar="DIR", type=ANY_PATH)
@click.option(
    "--kind",
    type=click.Choice(KINDS),
    default=KINDS[0],
    show_default=True,
    help="A system mod or a firmware flasher in edify, or an installer in shell.",
)
@binary_option
@json_option
def command(folder: Path, kind: str, binary: Path | None, as_json: bool) -> None:
    """Start a small package in a new or empty DIR, with a pytest file and a CI workflow."""
    updater = None
    if binary and kind == "shell":
        raise click.UsageError("a shell installer is its own update-binary, so drop --binary")
    if binary:
        from otatools.build.update_binary import read_updater

        updater = read_updater(binary)
    names = start_package(folder, kind, updater)
    if as_json:
        say_json({"folder": str(folder), "kind": kind, "files": names})
        return
    word = shlex.quote(str(folder))
    say("\n".join([f"{folder} holds a new {kind} package:", *(f"  {name}" for name in names)]))
    say(f"Next: edify check {word}; edify run {word}; ota pack {word} -o update.zip")
