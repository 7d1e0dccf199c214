"""`ota inspect`: what a package is, needs and writes."""

from pathlib import Path

import click

from recovery.cli.common import INPUT_FILE, Command, json_option, say, say_json


@click.command("inspect", cls=Command)
@click.argument("package", type=INPUT_FILE)
@json_option
def command(package: Path, as_json: bool) -> None:
    """Say what a package is, who signed it, what it needs and what it writes.

    PACKAGE is an OTA, a flashable zip or a payload.bin. Nothing in it is run.
    """
    from updater.extraction.kinds import read_contents
    from updater.inspection.report import Report
    from updater.package.source import FileSource

    with FileSource.open(package) as source:
        report = Report.of(source, str(package), read_contents(source, str(package)))
    if as_json:
        say_json(report.as_json())
    else:
        say("\n".join(report.lines()))
