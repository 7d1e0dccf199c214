"""The scripts of a shell installer, as shellcheck sees them, where that is installed.

A script goes in on standard input and no .shellcheckrc is read, so that a package cannot make
shellcheck open another file. What it finds is a warning, since a phone may well run the script.
"""

import json
import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterator
from typing import Any

from edify.findings import Finding, warning
from edify.source import Source, Span
from edify.text import to_bytes
from updater.base.sizes import KIB, MIB, format_size
from updater.check.contents import PackageContents
from updater.check.entries import about, as_warning
from updater.package.layout import UPDATE_BINARY

MAX_SHELL_SCRIPT_SIZE = 256 * KIB
MAX_SECONDS = 30  # for all the scripts of a package
MAX_MEMORY = 384 * MIB  # for each script

_OTHER_LANGUAGE = re.compile(rb"#!(?![^\n]*(?:sh\b|busybox))")
_OUT_OF_MEMORY = re.compile(rb"out of memory|Unable to commit|allocat")  # in Haskell's words
_OPTIONS = (
    "--norc",
    "--format=json1",
    "--severity=warning",
    "--shell=bash",  # a recovery's ash or mksh takes much that POSIX lacks
    # An installer's scripts source each other from places that exist only on the phone.
    "--exclude=SC1090,SC1091,SC2034,SC2154",
)


def shell_findings(package: PackageContents) -> Iterator[Finding]:
    if not (program := shutil.which("shellcheck")):
        return
    deadline = time.monotonic() + MAX_SECONDS
    for entry in [UPDATE_BINARY, *(name for name in package.entries if name.endswith(".sh"))]:
        label, text = package.label(entry), package.head(entry, MAX_SHELL_SCRIPT_SIZE + 1)
        if b"\0" in text:  # a program, or a script with an archive after its last line
            continue
        if len(text) > MAX_SHELL_SCRIPT_SIZE:
            yield _unchecked(label, f"it is larger than {format_size(MAX_SHELL_SCRIPT_SIZE)}")
        elif not _OTHER_LANGUAGE.match(text):
            # Each character stays one, so that columns hold.
            text = text.decode(errors="replace").encode()
            try:
                yield from _findings(Source(text, label), _comments(program, text, deadline))
            except MemoryError:
                yield _unchecked(label, f"it needs more than {format_size(MAX_MEMORY)} of memory")
            except subprocess.TimeoutExpired:
                yield _unchecked(label, f"it and those after it took over {MAX_SECONDS} seconds")
                return
            except (OSError, ValueError, KeyError):
                yield _unchecked(label, f"{program} failed, or is older than 0.7")
                return


def _comments(program: str, text: bytes, deadline: float) -> list[dict[str, Any]]:
    capped = f'ulimit -c 0; ulimit -d {MAX_MEMORY // KIB}; exec "$0" "$@"'
    done = subprocess.run(
        ["/bin/sh", "-c", capped, program, *_OPTIONS, "-"],
        input=text,
        capture_output=True,
        timeout=max(deadline - time.monotonic(), 0),
        env={key: value for key, value in os.environ.items() if key != "SHELLCHECK_OPTS"},
    )
    if not done.stdout and _OUT_OF_MEMORY.search(done.stderr):
        raise MemoryError
    return list(json.loads(done.stdout)["comments"])


def _findings(script: Source, comments: list[dict[str, Any]]) -> Iterator[Finding]:
    """Each of shellcheck's codes is reported once in a script."""
    by_code: dict[str, list[dict[str, Any]]] = {}
    for comment in comments:
        by_code.setdefault(f"SC{comment['code']}", []).append(comment)
    for code, (first, *others) in by_code.items():
        start = _offset(script.source, first["line"], first["column"])
        end = _offset(script.source, first["endLine"], first["endColumn"])
        message = f"{code}: {first['message']}" + f" ({len(others) + 1} places)" * bool(others)
        hint = f"see https://www.shellcheck.net/wiki/{code}, or pass --ignore {code}"
        yield warning(script, Span(start, end), "shellcheck", message, hint)._replace(kind=code)


def _offset(text: bytes, line: int, column: int) -> int:
    rest = text.split(b"\n", line - 1)[-1]
    return len(text) - len(rest) + len(to_bytes(rest.decode()[: column - 1]))


def _unchecked(label: str, why: str) -> Finding:
    return as_warning(about(label, "shellcheck", f"shellcheck did not check this: {why}"))
