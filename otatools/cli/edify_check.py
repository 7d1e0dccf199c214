"""`edify check`."""

import sys
from pathlib import Path

import click

from edify.findings import Finding
from otatools.cli.releases import android_option
from recovery.cli.common import Command, json_option, prop_option, say, say_json
from updater.check.package import check_path


@click.command("check", cls=Command)
@click.argument(
    "paths",
    nargs=-1,
    required=True,
    metavar="SCRIPT|FOLDER|ZIP...",
    type=click.Path(exists=True, path_type=Path),
)
@android_option("Flag what the updater of this Android release lacks, such as 4.4 or 14.")
@click.option(
    "--stub",
    "stubs",
    multiple=True,
    metavar="NAME[=VALUE]",
    help="Accept this vendor function. May be repeated.",
)
@prop_option
@json_option
def command(
    paths: tuple[Path, ...],
    android: float | None,
    stubs: tuple[str, ...],
    props: dict[str, str],
    as_json: bool,
) -> None:
    """Find the mistakes in a script or a package, without running it.

    Exits with 1 if there is an error, and with 0 if there are only warnings. With --prop
    ro.product.cpu.abilist=..., it also tests the update-binary against that CPU.
    """
    names = {stub.partition("=")[0] for stub in stubs}
    findings = [
        found
        for path in paths
        for found in check_path(path, stubs=names, android=android, props=props)
    ]
    errors = sum(finding.is_error for finding in findings)
    if as_json:
        say_json([_as_json(finding) for finding in findings])
    else:
        total = f"{_counted(errors, 'error')}, {_counted(len(findings) - errors, 'warning')}"
        say("\n".join([*map(str, findings), total]))
    sys.exit(1 if errors else 0)


def _as_json(finding: Finding) -> dict[str, object]:
    return {key: value for key, value in finding._asdict().items() if key != "excerpt"}


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
