"""The argument of commands that read a package from a path or a URL."""

import click

from recovery.cli.common import INPUT_FILE, F


def package_argument(function: F) -> F:
    """Adds PACKAGE, passed as `package: str`."""

    def check(context: click.Context, parameter: click.Parameter, value: str) -> str:
        return value if "://" in value else str(INPUT_FILE.convert(value, parameter, context))

    return click.argument("package", callback=check)(function)
