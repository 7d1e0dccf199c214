"""`edify check`."""

import sys
from pathlib import Path

import click

from otatools.authoring import reports
from otatools.authoring.checking import Checked, check
from otatools.cli.painting import say_findings
from otatools.cli.settings_options import FindSettings, check_options
from recovery.cli.common import Command, say, say_json


class _CheckCommand(Command):
    def failure_json(self, error: click.ClickException, json_format: str) -> dict[str, object]:
        if json_format == "sarif":
            return reports.as_sarif([], error.format_message())
        return super().failure_json(error, json_format)


@click.command("check", cls=_CheckCommand)
@click.argument(
    "paths",
    nargs=-1,
    required=True,
    metavar="SCRIPT|FOLDER|ZIP...",
    type=click.Path(exists=True, path_type=Path),
)
@check_options
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "json", "sarif", "github"]),
    help="How to report (default: text). github makes annotations in GitHub Actions.",
)
@click.option("--json", "as_json", is_flag=True, help="The same as --format json.")
def command(
    paths: tuple[Path, ...], find_settings: FindSettings, form: str | None, as_json: bool
) -> None:
    """Find the mistakes in a script or a package, without running it.

    Exits with 1 if there is an error, and with 0 if there are only warnings. An edify.toml in or
    beside the package gives the options that are not given here.
    """
    if as_json and form not in (None, "json"):
        raise click.UsageError(f"--json contradicts --format {form}")
    settings = list(map(find_settings, paths))
    each = list(map(check, paths, settings))
    findings = [finding for one in each for finding in one.findings]
    checked = Checked(findings, sum(one.ignored for one in each))
    if as_json or form == "json":
        say_json(list(map(reports.as_json, findings)))
    elif form == "sarif":
        say_json(reports.as_sarif(findings))
    elif form == "github":
        for finding in findings:
            say(reports.as_github(finding))
    else:
        say_findings(checked, [one.file for one in settings])
    sys.exit(1 if checked.errors else 0)
