"""Writes the standard output of commands whose result is bytes."""

import sys

import click

from edify.text import printable


def write_bytes(data: bytes) -> None:
    """A pipe or a file gets the exact bytes, and a terminal gets nothing that could drive it."""
    click.echo(printable(data) if sys.stdout.isatty() else data, nl=False)
