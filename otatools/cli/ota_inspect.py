"""`ota inspect`: what a package is, needs and writes."""

import click

from otatools.cli.locations import package_argument
from recovery.cli.common import Command, json_option, say, say_json


@click.command("inspect", cls=Command, short_help="Say what a package is, needs and writes.")
@package_argument
@json_option
def command(package: str, as_json: bool) -> None:
    """Say what a package is, who signed it, what it needs and what it writes.

    PACKAGE is an OTA, a flashable zip or a payload.bin, by path or URL. Nothing in it is run.
    """
    from otatools.contents.kinds import read_contents
    from otatools.contents.report import Report
    from updater.package.address import public_name
    from updater.package.location import open_location

    name = public_name(package)
    with open_location(package) as source:
        report = Report.of(source, name, read_contents(source, name))
    if as_json:
        say_json(report.as_json())
    else:
        say("\n".join(report.lines()))
