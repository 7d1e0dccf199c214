"""Making room on /cache as a phone's updater does: by deleting the files at its top, then old logs.

Unlike on a phone, nothing is deleted unless that makes enough room, and the user is told.
"""

import posixpath
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from updater.base.sizes import format_size, round_up
from updater.block.ranges import BLOCK_SIZE
from updater.device.files import FileSystem, FileType
from updater.errors import DeviceError

SAVED_COPY = "/cache/saved.file"

_LOG_FOLDER = "/cache/recovery"
_LOG = re.compile(r"last_(?:log|kmsg)(?:\.([0-9]{1,9}))?")


class CacheFullError(DeviceError):
    """No deleting would make enough room."""


@dataclass(frozen=True)
class CacheRoom:
    files: FileSystem
    package_size: int  # marks the package, which the updater may know only as a descriptor
    warn: Callable[[str], None]

    def require(self, needed: int, free: int, problem: str) -> None:
        """`free` may count what the caller is going to remove. /cache must be mounted."""
        doomed, candidates = [], self._expendable()
        while free < needed and (path := next(candidates, None)):
            doomed.append(path)
            free += space_of(self.files, path)
        if free < needed:
            raise CacheFullError(
                f"{problem}: {needed} bytes ({format_size(needed)}) are needed, and at most "
                f"{format_size(free)} can be had there. Wipe /cache, or move the package off it"
            )
        for path in doomed:
            self.files.remove(path)
            self.warn(f"deleted {path} to make room on /cache, as a phone does")

    def _expendable(self) -> Iterator[str]:
        logs = self.files.names(_LOG_FOLDER) if self.files.is_directory(_LOG_FOLDER) else []
        ages = {name: int(found[1] or 0) for name in logs if (found := _LOG.fullmatch(name))}
        paths = [posixpath.join("/cache", name) for name in self.files.names("/cache")]
        paths += [f"{_LOG_FOLDER}/{name}" for name in sorted(ages, key=lambda name: -ages[name])]
        for path in paths:
            info = self.files.info(path)
            is_needed = path.startswith(SAVED_COPY) or info.size == self.package_size
            if info.type is FileType.FILE and info.size and not is_needed:
                yield path


def space_of(files: FileSystem, path: str) -> int:
    is_file = files.type_of(path) is FileType.FILE
    return round_up(files.info(path).size, BLOCK_SIZE) if is_file else 0
