"""What every command shares: error reporting, option types and output."""

import atexit
import gc
import json
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from edify.errors import EdifyError
from edify.text import printable
from keys.errors import KeysError
from recovery import __version__
from updater.base.sizes import parse_size
from updater.errors import EXHAUSTION, UpdaterError, describe

F = TypeVar("F", bound=Callable[..., Any])

INPUT_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
ANY_PATH = click.Path(path_type=Path)


class Command(click.Command):
    """This command has --version, and reports the project's errors with status 1."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        click.version_option(__version__, message="edify-recovery %(version)s")(self)

    def main(self, *args: Any, **kwargs: Any) -> Any:
        _fill_closed_streams()
        atexit.register(gc.freeze)  # or Python searches every object on its way out
        return super().main(*args, **kwargs)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly, as `| head` expects
        except (UpdaterError, EdifyError, KeysError, OSError, *EXHAUSTION) as error:
            raise click.ClickException(printable(describe(error))) from error


def _fill_closed_streams() -> None:
    """After `>&-`, the next file opened, perhaps a partition, would become standard output."""
    for name, mode in ("stdin", "r"), ("stdout", "w"), ("stderr", "w"):
        if getattr(sys, name) is None:
            nowhere = open(os.devnull, mode)  # noqa: SIM115  (it takes the lowest free number)
            os.set_inheritable(nowhere.fileno(), True)
            setattr(sys, name, nowhere)


def size_value(text: str) -> int:
    """Bytes, or a number with K, M or G; anything else is wrong usage."""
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
        "--source",
        type=click.Path(exists=True, path_type=Path),
        metavar="OLD",
        help="The build that an incremental needs: a folder of NAME.img, a folder that holds "
        "system/, or its full package.",
    )(function)


def say(text: str, *, err: bool = False) -> None:
    """Prints text that may come from a package, so that it cannot drive the terminal."""
    stream = sys.stderr if err else sys.stdout
    encoding = stream.encoding or "utf-8"
    click.echo(printable(text).encode(encoding, "backslashreplace").decode(encoding), err=err)


def say_json(report: object) -> None:
    click.echo(json.dumps(report, indent=2))
