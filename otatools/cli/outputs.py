"""The options of the commands that make a package."""

import functools
from pathlib import Path
from typing import Any

import click

from recovery.cli.common import ANY_PATH, INPUT_FILE, Callback


def output_argument(function: Callback) -> Callback:
    """Adds OUT.zip and -o, passed as `output: Path`."""

    @click.argument("output", metavar="OUT.zip", type=ANY_PATH, required=False)
    @click.option("-o", "--output", "named", type=ANY_PATH, help="Another way to give OUT.zip.")
    @functools.wraps(function)
    def with_output(output: Path | None, named: Path | None, **others: Any) -> None:
        if (output is None) == (named is None):
            raise click.UsageError("Name the output once, as OUT.zip or with -o.")
        function(output=output or named, **others)

    return with_output


def binary_option(function: Callback) -> Callback:
    """Adds --binary, passed as `binary: Path | None`."""
    summary = "The update-binary to use: a compiled updater, or a zip that has one."
    return click.option("--binary", type=INPUT_FILE, help=summary)(function)
