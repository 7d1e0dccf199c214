"""Every command shares this error reporting, these option types and this output."""

import atexit
import errno
import gc
import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any, TextIO, TypeVar

import click

from edify.errors import EdifyError
from edify.text import printable
from keys.errors import KeysError
from recovery import __version__
from recovery.signals import unwinding_on_signals
from updater.base.sizes import parse_size
from updater.errors import EXHAUSTION, UpdaterError, describe

F = TypeVar("F", bound=Callable[..., Any])

Callback = Callable[..., None]
INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
ANY_PATH = click.Path(path_type=Path)

_OWES_JSON = "recovery.owes_json"  # in the context's meta: JSON was asked for, and none is out yet


class Command(click.Command):
    """This command has -h and --version, and reports the project's errors with status 1.

    Where JSON was asked for, a failure or wrong usage is JSON too, unless the command has printed
    its own. Android's flags have _ and ours have -, so every option takes both.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.context_settings = {
            "help_option_names": ["-h", "--help"],
            "token_normalize_func": lambda word: word.replace("_", "-"),
            **self.context_settings,
        }
        click.version_option(__version__, message="edify-recovery %(version)s")(self)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        _fill_closed_streams()
        atexit.register(gc.freeze)  # or Python searches every object on its way out
        with unwinding_on_signals():
            return super().main(*args, **kwargs)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta[_OWES_JSON] = _json_format(args)
        with self._reporting(ctx):
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with self._reporting(ctx):
            return super().invoke(ctx)

    def failure_json(self, error: click.ClickException, json_format: str) -> dict[str, object]:
        """Returns the report of a failure. A command with a report of its own adds to this."""
        return {"event": "error", "success": False, "error": error.format_message()}

    @contextmanager
    def _reporting(self, ctx: click.Context) -> Iterator[None]:
        try:
            try:
                yield
            except BrokenPipeError:
                raise  # click ends quietly, as `| head` expects
            except (UpdaterError, EdifyError, KeysError, OSError, *EXHAUSTION) as error:
                raise click.ClickException(printable(describe(error))) from error
            except RuntimeError as error:
                # Before Python 3.13, this is what Path.resolve makes of a loop of symlinks.
                if getattr(error.__context__, "errno", None) != errno.ELOOP:
                    raise
                raise click.ClickException(printable(str(error))) from error
        except click.ClickException as error:
            if json_format := ctx.meta.pop(_OWES_JSON, None):
                # On one line, so that it can end a stream of events.
                click.echo(json.dumps(self.failure_json(error, json_format)))
            raise


def _json_format(args: list[str]) -> str | None:
    """Looks at the bare words, since the failure may be that they do not parse."""
    words = list(takewhile("--".__ne__, args))
    spelled = {*words, *map("=".join, pairwise(words))}
    if "--format=sarif" in spelled:
        return "sarif"
    return "json" if spelled & {"--json", "--ui=json", "--format=json"} else None


def _fill_closed_streams() -> None:
    """After `>&-`, the next file opened, perhaps a partition, would become standard output."""
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:
            nowhere = open(os.devnull, mode)  # noqa: SIM115  (it takes the lowest free number)
            os.set_inheritable(nowhere.fileno(), True)
            setattr(sys, name, nowhere)


def size_value(text: str) -> int:
    """Takes bytes, or a number with K, M or G. Anything else is wrong usage."""
    try:
        return parse_size(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from error


def key_value(text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise click.BadParameter(f"{text!r} is not of the form KEY=VALUE")
    return key.strip(), value


def device_option(function: F) -> F:
    """Adds -d, passed as `device_folder: Path | None`."""
    return click.option(
        "-d",
        "--device",
        "device_folder",
        type=ANY_PATH,
        metavar="DIR",
        envvar="RECOVERY_DEVICE",
        help="A virtual device made by `recovery init` (default: $RECOVERY_DEVICE).",
    )(function)


def json_option(function: F) -> F:
    """Adds --json, passed as `as_json: bool`."""
    return click.option("--json", "as_json", is_flag=True, help="Report as JSON.")(function)


def prop_option(function: F) -> F:
    """Adds --prop, passed as `props: dict[str, str]`."""
    return click.option(
        "--prop",
        "props",
        multiple=True,
        metavar="KEY=VALUE",
        callback=lambda _context, _option, texts: dict(map(key_value, texts)),
        help="A system property. May be repeated.",
    )(function)


def source_option(function: F) -> F:
    """Adds --source, passed as `source: Path | None`."""
    return click.option(
        "-s",
        "--source",
        type=click.Path(exists=True, path_type=Path),
        metavar="OLD",
        help="The build that an incremental needs: a folder of NAME.img, a folder that holds "
        "system/, or its full package.",
    )(function)


def say(text: str, *, err: bool = False, paint: Callable[[str], str] | None = None) -> None:
    """Prints text that may come from a package, so that it cannot drive the terminal.

    Where colour is wanted, `paint` adds it to the text that has been made safe.
    """
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    click.echo(paint(text) if paint and _wants_colour(stream) else text, err=err, color=True)


def _wants_colour(stream: TextIO) -> bool:
    """A terminal gets colour. NO_COLOR turns it off, and FORCE_COLOR turns it on for a log."""
    if os.environ.get("NO_COLOR"):
        return False
    if os.environ.get("FORCE_COLOR", "") not in ("", "0"):
        return True
    return stream.isatty() and os.environ.get("TERM") != "dumb"


def say_json(report: object) -> None:
    if context := click.get_current_context(silent=True):
        context.meta.pop(_OWES_JSON, None)
    click.echo(json.dumps(report, indent=2))
