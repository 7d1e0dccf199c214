"""`edify fmt`: formats scripts, and mends what an editor did to them."""

import difflib
import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import suppress
from itertools import filterfalse
from pathlib import Path

import click

from edify.errors import ScriptError
from edify.formatter import format_script
from edify.parser import MAX_SCRIPT_SIZE
from recovery.cli.common import Command, say
from recovery.cli.raw_output import write_bytes
from updater.base.atomic_output import atomic_output
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind

_STDIN = "-"


@click.command("fmt", cls=Command)
@click.argument("paths", nargs=-1, type=click.Path(exists=True, allow_dash=True))
@click.option("--check", is_flag=True, help="Write nothing; exit with 1 if a file would change.")
@click.option("--diff", is_flag=True, help="Write nothing; print the changes as a diff.")
def command(paths: tuple[str, ...], check: bool, diff: bool) -> None:
    """Format scripts in place, keeping their comments and their meaning.

    Also mends CRLF, a BOM, UTF-16 and curly quotes. A folder is searched for files named
    updater-script or *.edify. With - or no path, standard input goes to standard output. A shell
    installer's updater-script is left alone.
    """
    if not paths and sys.stdin.isatty():
        raise click.UsageError("name a script or a folder, or pipe a script in")
    failed = False
    scripts = [script for given in paths or [_STDIN] for script in _scripts(given)]
    for path in filterfalse(_is_dummy, scripts):
        try:
            failed |= _format(path, check=check, diff=diff) and check
        except ScriptError as error:
            say(str(error), err=True)
            failed = True
        except BrokenPipeError:
            raise
        except OSError as error:
            say(f"{path}: {error.strerror}", err=True)
            failed = True
    sys.exit(int(failed))


def _scripts(path: str) -> list[str]:
    if path == _STDIN or not os.path.isdir(path):
        return [path]
    found = [
        str(file)
        for file in sorted(Path(path).rglob("*"))
        if (file.name == "updater-script" or file.suffix == ".edify")
        and file.is_file()
        and not file.is_symlink()  # one in an unpacked zip could lead anywhere
    ]
    if not found:
        raise click.ClickException(f"{path} holds no updater-script and no *.edify file")
    return found


def _is_dummy(path: str) -> bool:
    """Beside a shell installer, an updater-script is a comment or more shell."""
    binary = Path(path).parent / "update-binary"
    if Path(path).name != "updater-script" or not binary.is_file():
        return False
    with binary.open("rb") as file:
        return updater_kind(file.read(HEADER_SIZE)) is UpdaterKind.SCRIPT


def _format(path: str, *, check: bool, diff: bool) -> bool:
    """Tells whether the script needed a change."""
    name = "<stdin>" if path == _STDIN else path
    with click.open_file(path, "rb") as file:
        before: bytes = file.read(MAX_SCRIPT_SIZE + 1)
    after, repairs = format_script(before, name)
    writing = not (check or diff)
    if diff:
        write_bytes(b"".join(_diff(name, before, after)))
    elif writing and (path == _STDIN or not os.path.isfile(path)):
        write_bytes(after)
    elif writing and after != before:
        _rewrite(path, after)
    if after != before and (check or repairs or path != _STDIN):
        say(f"{'reformatted' if writing else 'would reformat'} {name}", err=True)
    for repair in repairs:
        say(f"  line {repair.line}: {repair.mistake.message}", err=True)
    return after != before


def _rewrite(path: str, text: bytes) -> None:
    before = os.stat(path)
    with atomic_output(path) as output:
        output.write(text)
        with suppress(OSError):  # only root may give a file away
            os.fchown(output.fileno(), before.st_uid, before.st_gid)
        os.fchmod(output.fileno(), stat.S_IMODE(before.st_mode))


def _diff(name: str, before: bytes, after: bytes) -> Iterator[bytes]:
    old, new = (io.BytesIO(text).readlines() for text in (before, after))
    label = os.fsencode(name)
    for line in difflib.diff_bytes(difflib.unified_diff, old, new, label, label):
        yield line if line.endswith(b"\n") else line + b"\n\\ No newline at end of file\n"
