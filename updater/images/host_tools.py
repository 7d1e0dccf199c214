"""Running the host's file system tools, which only ever see a copy of a partition.

The copy is a sparse file in a temporary folder. If the work succeeds, the caller writes the blocks
that differ to the partition.
"""

import contextlib
import errno
import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edify.text import printable
from updater.base import host_io
from updater.base.sizes import KIB, MIB
from updater.base.source import ReadableAt, read_chunks
from updater.errors import MissingToolError

MAX_SECONDS = 600
IMAGE = "./image"  # relative, as e2fsprogs takes what follows a `?` in a path for options

_MAX_COMPLAINT = 4 * KIB
_BLOCK_SIZE = 4 * KIB
_MORE_PATH = (
    "/usr/sbin",
    "/sbin",
    "/opt/homebrew/opt/e2fsprogs/sbin",
    "/usr/local/opt/e2fsprogs/sbin",
)
_ENVIRONMENT = {
    "LC_ALL": "C",
    "BLKID_FILE": os.devnull,
    "E2FSPROGS_UNDO_DIR": "none",
    "E2FSPROGS_FAKE_TIME": "1230768000",  # as in Android's builds; the same edits, the same bytes
    "UNIX_IO_NOZEROOUT": "1",  # no holes are punched, so whatever changes is data
}


def find_tool(name: str, purpose: str, debian_package: str) -> str:
    found = shutil.which(name, path=os.pathsep.join([*os.get_exec_path(), *_MORE_PATH]))
    if found is None:
        raise MissingToolError(name, purpose, debian_package)
    return os.path.abspath(found)


def find_debugfs() -> str:
    return find_tool("debugfs", "changing files in an ext4 image", "e2fsprogs")


def find_fsck_erofs() -> str:
    return find_tool("fsck.erofs", "reading a compressed file of an erofs image", "erofs-utils")


def find_tune2fs() -> str:
    return find_tool("tune2fs", "the function tune2fs", "e2fsprogs")


@dataclass(frozen=True)
class ToolResult:
    status: int
    complaints: list[str]  # the first lines of stderr

    def failure(self, what: str) -> OSError:
        reason = "; ".join(self.complaints[:3]) or f"exit status {self.status}"
        code = errno.ENOSPC if os.strerror(errno.ENOSPC) in reason else errno.EIO
        return OSError(code, f"{what} failed: {reason}")


class ScratchImage:
    """Holds the copy, and reads like it."""

    def __init__(self, source: ReadableAt, size: int, parent: str | None = None) -> None:
        self.size = size
        with contextlib.ExitStack() as cleanup:
            self.folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(dir=parent)))
            copy = cleanup.enter_context((self.folder / IMAGE).open("w+b"))
            host_io.write_sparsely(copy, read_chunks(source, 0, size))
            copy.flush()
            self._descriptor = copy.fileno()
            self._cleanup = cleanup.pop_all()

    def read(self, offset: int, length: int) -> bytes:
        return host_io.read_at(self._descriptor, offset, length)

    def write(self, offset: int, data: bytes) -> None:
        host_io.write_at(self._descriptor, offset, data)

    def run(self, tool: str, arguments: Sequence[str | bytes]) -> ToolResult:
        with tempfile.TemporaryFile(dir=self.folder) as errors:
            try:
                status = subprocess.run(
                    [tool, *arguments],
                    cwd=self.folder,
                    env=_ENVIRONMENT,
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=errors,
                    timeout=MAX_SECONDS,
                ).returncode
            except subprocess.TimeoutExpired:
                message = f"{os.path.basename(tool)} did not finish within {MAX_SECONDS} seconds"
                raise OSError(errno.ETIMEDOUT, message) from None
            errors.seek(0)
            lines = errors.read(_MAX_COMPLAINT).splitlines()
        return ToolResult(status, [printable(line.strip()) for line in lines if line.strip()])

    def differences(self, original: ReadableAt) -> Iterator[tuple[int, bytes]]:
        """Yields the offset and old bytes of each changed run of blocks, of up to 1 MiB."""
        for start, end in host_io.data_ranges(self._descriptor, 0, self.size):
            for offset in range(start, end, MIB):
                old = original.read(offset, min(MIB, end - offset))
                for first, last in differing_blocks(old, self.read(offset, len(old))):
                    yield offset + first, old[first:last]

    def close(self) -> None:
        self._cleanup.close()


def differing_blocks(old: bytes, new: bytes) -> Iterator[tuple[int, int]]:
    """Yields the runs of blocks that differ, as (start, end)."""
    if old == new:
        return
    start = None
    for at in range(0, len(new) + _BLOCK_SIZE, _BLOCK_SIZE):
        if old[at : at + _BLOCK_SIZE] != new[at : at + _BLOCK_SIZE]:
            start = at if start is None else start
        elif start is not None:
            yield start, at
            start = None
