"""Gives a build room on disk. The files have no name, so even a killed build leaves none."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO, NamedTuple

from otatools.build.errors import BuildError
from otatools.build.stages import Stage, watched
from updater.base.host_io import write_sparsely
from updater.base.source import FileSource, read_chunks


class Scratch(ExitStack):
    """Holds what a build has open. Its files go beside the output, as /tmp is often memory."""

    def __init__(self, output: Path, stage: Stage) -> None:
        super().__init__()
        if not os.access(f"{output.parent}/", os.W_OK) or output.is_dir():
            raise BuildError(f"{output} cannot be written: name a file in a writable folder")
        self.output, self.folder, self.stage = output, output.parent, stage

    def new_file(self) -> BinaryIO:
        return self.enter_context(tempfile.TemporaryFile(dir=self.folder))

    def unpack(self, name: str, chunks: Iterable[bytes], size: int) -> FileSource:
        file = self.new_file()
        write_sparsely(file, watched(self.stage, f"Unpacking {name}", chunks, size))
        file.flush()
        return FileSource(file.fileno())


class Spooled(NamedTuple):
    offset: int
    size: int


class Spool:
    """Holds data that is made before its place in the package is known."""

    def __init__(self, scratch: Scratch) -> None:
        self._file = scratch.new_file()
        self.size = 0

    def add(self, data: bytes) -> Spooled:
        self._file.write(data)
        self.size += len(data)
        return Spooled(self.size - len(data), len(data))

    def chunks(self, parts: Iterable[Spooled] | None = None) -> Iterator[bytes]:
        """Yields those parts, or everything."""
        self._file.flush()
        source = FileSource(self._file.fileno())
        for part in [Spooled(0, self.size)] if parts is None else parts:
            yield from read_chunks(source, *part)
