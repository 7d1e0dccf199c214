"""`ota inspect`: what a package is, needs and writes."""

from typing import TYPE_CHECKING

import click

from otatools.cli.locations import location_options
from recovery.cli.common import Command, json_option, say, say_json

if TYPE_CHECKING:
    from otatools.contents.opening import Request


@click.command("inspect", cls=Command, short_help="Say what a package is, needs and writes.")
@location_options
@json_option
def command(package: str, request: "Request", as_json: bool) -> None:
    """Say what a package is, who signed it, what it needs and what it writes.

    PACKAGE is anything that `ota extract` takes: a file, a folder or a URL. Nothing in it is run.
    """
    from otatools.contents.opening import open_contents
    from otatools.contents.report import Report

    with open_contents(package, request._replace(measure=True)) as opened:
        report = Report.of(opened)
    if as_json:
        say_json(report.as_json())
    else:
        say("\n".join(report.lines()))
