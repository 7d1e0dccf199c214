"""`ota inspect`: what a package is, needs and writes."""

import click

from otatools.cli.locations import http_headers, http_options, package_argument, say_waiting
from recovery.cli.common import Command, json_option, say, say_json


@click.command("inspect", cls=Command, short_help="Say what a package is, needs and writes.")
@package_argument
@http_options
@json_option
def command(package: str, headers: tuple[str, ...], user_agent: str | None, as_json: bool) -> None:
    """Say what a package is, who signed it, what it needs and what it writes.

    PACKAGE is anything that `ota extract` takes: a file, a folder or a URL. Nothing in it is run.
    """
    from otatools.contents.opening import Request, open_contents
    from otatools.contents.report import Report

    request = Request((), None, http_headers(headers, user_agent), say_waiting, measure=True)
    with open_contents(package, request) as opened:
        report = Report.of(opened)
    if as_json:
        say_json(report.as_json())
    else:
        say("\n".join(report.lines()))
