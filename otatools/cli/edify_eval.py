"""`edify eval`: the bare language, with no device."""

import os
import sys
from typing import BinaryIO

import click

from edify.builtins import CORE
from edify.diagnosis import ignored_text
from edify.errors import ScriptError, UnknownFunctionError
from edify.evaluator import evaluate
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.values import Blob
from recovery.cli.common import Command, say
from recovery.cli.raw_output import write_bytes


@click.command("eval", cls=Command)
@click.argument("file", type=click.File("rb"), required=False)
@click.option("-e", "--expression", metavar="TEXT", help="Evaluate this text, and not a file.")
def command(file: BinaryIO | None, expression: str | None) -> None:
    """Evaluate a script with the core functions only.

    Prints what stdout() writes, then the script's value and a newline. Exits with 6 on a syntax
    error or an unknown function, and with 7 on an abort. FILE may be - for standard input.
    """
    if file and expression is None:
        source, name = file.read(MAX_SCRIPT_SIZE + 1), file.name
    elif expression is not None and not file:
        source, name = os.fsencode(expression), "<expression>"
    else:
        raise click.UsageError("give either FILE or -e TEXT")
    try:
        script = parse(source, name)
        if ignored := ignored_text(script):
            say(f"warning: {ignored.message}\n{script.excerpt(ignored.span)}", err=True)
        value = evaluate(script, CORE, None, stdout=write_bytes)
    except ScriptError as error:
        if isinstance(error, UnknownFunctionError):
            error.notes.append("`edify eval` has only the core functions; `edify run` has a device")
        say(str(error), err=True)
        sys.exit(error.exit_status)
    write_bytes((value.data if isinstance(value, Blob) else value) + b"\n")
