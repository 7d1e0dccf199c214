"""Reads a device's own additions to a script: an extra script, and hooks in a Python file.

Only a file that the user names is run, never one from the target files. See examples/hooks.
"""

import runpy
import traceback
from collections.abc import Iterable
from pathlib import Path

from edify.build import Comment, Expression, Statement
from edify.lexer import END, tokenize
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.syntax import Node
from edify.text import to_bytes
from otatools.build.errors import BuildError
from otatools.build.job import Job
from otatools.build.statements import device_of
from updater.base.textfile import decode_lines
from updater.package.zip_writer import ZipWriter

ASSERTIONS, INSTALL_END = "assertions", "install_end"


class HookContext:
    """Holds what a hook is given."""

    def __init__(self, job: Job, writer: ZipWriter) -> None:
        self.target, self.source = job.target, job.source
        self._job, self._writer = job, writer

    def add(self, name: str, data: bytes) -> None:
        """Puts a file in the package."""
        self._writer.add(name, data)

    def device_path(self, partition: str) -> Expression:
        """Returns the path or, if the partition has slots, edify that gives it."""
        self._job.hooked.add(partition)
        return device_of(self._job, self._job.fstab_entry(partition))


class Hooks:
    def __init__(self, job: Job, writer: ZipWriter) -> None:
        self._path = job.request.hooks
        self._context = HookContext(job, writer)
        self._functions = {}
        if self._path:
            try:
                self._functions = runpy.run_path(str(self._path))
            except (Exception, SystemExit) as error:
                raise self._failure("loading it", error) from error
            if not {ASSERTIONS, INSTALL_END} & self._functions.keys():
                raise BuildError(
                    f"{self._path} has no hook: define {ASSERTIONS}(package) or "
                    f"{INSTALL_END}(package), which yield statements"
                )

    def statements(self, hook: str) -> list[Statement]:
        """A hook yields nodes from `edify.build`, or edify as text."""
        if hook not in self._functions:
            return []
        try:
            result = self._functions[hook](self._context) or []
            parts = list(result) if not isinstance(result, str | Node) else [result]
        except (Exception, SystemExit) as error:
            raise self._failure(hook, error) from error
        return [one for part in parts for one in self._checked(hook, part)]

    def _checked(self, hook: str, part: object) -> Iterable[Statement]:
        if isinstance(part, str):
            return _parse_text(part, f"the text from {hook} in {self._path}")
        if not isinstance(part, Node | Comment):
            raise BuildError(f"{hook} in {self._path} gave {part!r:.80}, which is no statement")
        return [part]

    def _failure(self, step: str, error: BaseException) -> BuildError:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(self._path)]
        place = f"{self._path}:{lines[-1]}" if lines else self._path
        return BuildError(f"{place}: {step} failed: {type(error).__name__}: {error}")


def read_extra_script(path: Path | None) -> list[Statement]:
    if path is None:
        return []
    with path.open("rb") as file:
        return _parse_text("\n".join(decode_lines(file.read(MAX_SCRIPT_SIZE + 1))), str(path))


def _parse_text(text: str, name: str) -> list[Statement]:
    """Parses the text, so that a mistake in it cannot swallow the statements that follow."""
    source = to_bytes(text) + b"\n"
    if b"\0" not in source and all(token.type in ("COMMENT", END) for token in tokenize(source)):
        return []
    script = parse(source, name)
    if script.ignored:
        line = script.line(script.ignored.start)
        raise BuildError(f"{name} has an unclosed string or a NUL on line {line}")
    return [script.root]
