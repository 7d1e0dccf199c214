"""Cheap copies of a device's folder.

A copy is sparse, and shares its blocks where the host's file system can. Each file of it is dated
1970, so a later date shows that a run has written to the file, and putting the copy back as it was
costs only what the run touched.
"""

import os
import shutil
from collections.abc import Collection
from pathlib import Path

from updater.base import host_io
from updater.base.sizes import MIB

_UNTOUCHED = 1_000_000_000  # in nanoseconds


def copy_device(source: Path, target: Path, leaving_out: Collection[str] = ()) -> None:
    """`target` is new, or an earlier copy of the same, unchanged `source`.

    `leaving_out` holds names, which count at any depth.
    """
    target.mkdir(exist_ok=True)
    with os.scandir(source) as entries:
        wanted = {entry.name: entry for entry in entries if entry.name not in leaving_out}
    with os.scandir(target) as entries:
        present = {entry.name: entry for entry in entries}
    for name in present.keys() - wanted.keys():
        shutil.rmtree(target / name) if present[name].is_dir() else os.unlink(present[name])
    for name, entry in wanted.items():
        if entry.is_dir():
            copy_device(source / name, target / name, leaving_out)
        elif entry.is_file() and not (name in present and is_untouched(present[name].stat())):
            _copy_file(entry.path, f"{target}/{name}")


def is_untouched(status: os.stat_result) -> bool:
    return status.st_mtime_ns == _UNTOUCHED


def space_taken(folder: Path) -> int:
    return sum(512 * path.stat().st_blocks for path in folder.rglob("*"))


def _copy_file(source: str, target: str) -> None:
    # ext4 flushes a file that is cut to nothing and filled again, but not a new one.
    Path(target).unlink(missing_ok=True)
    with open(source, "rb", 0) as original, open(target, "xb", 0) as copy:
        size = os.fstat(original.fileno()).st_size
        copy.truncate(size)
        for start, end in host_io.data_ranges(original.fileno(), 0, size):
            _copy_range(original.fileno(), copy.fileno(), start, end)
    os.utime(target, ns=(_UNTOUCHED, _UNTOUCHED))


def _copy_range(source: int, target: int, start: int, end: int) -> None:
    try:
        while copied := os.copy_file_range(source, target, end - start, start, start):
            start += copied
    except (AttributeError, OSError):
        pass  # macOS, or two file systems; a real fault comes up again below
    for offset in range(start, end, MIB):
        host_io.write_at(target, offset, host_io.read_at(source, offset, min(MIB, end - offset)))
