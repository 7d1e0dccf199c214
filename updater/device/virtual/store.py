"""The host files of a virtual device. Every change to one is made here.

That makes this the place where power cuts are simulated: an observer is told of each operation
before it happens. A change belongs to a scope, the name of a partition, file or folder, and lasts
once a barrier covers that scope.
"""

import contextlib
import os
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from pathlib import Path
from typing import Protocol

from updater.base import host_io
from updater.base.block_device import Buffer
from updater.base.sizes import MIB

# No cut is missed inside these indivisible steps. A phone has no writing back: there each change
# is made by itself, and those are cut. Linux, too, counts on a superblock being written whole.
WRITING_BACK, WRITING_SUPERBLOCK = "writing back the file system", "writing the superblock"
ATOMIC_STEPS = WRITING_BACK, WRITING_SUPERBLOCK

# Past this many files, one sync of the host's file system is quicker than one for each.
_SYNC_EACH_UP_TO = 32
_WRITE_BACK_AFTER = 8 * MIB


class Kind(Enum):
    WRITE = auto()  # `data` at `offset`
    ZERO = auto()  # `length` bytes at `offset`
    EMPTY = auto()  # makes the file, or cuts it to nothing
    APPEND = auto()  # one journal record, which is kept or lost whole
    REPLACE = auto()  # the whole file, atomic and lasting
    SYNC = auto()  # a barrier for one scope
    SYNC_BELOW = auto()  # a barrier for every scope that starts with `scope`


@dataclass(frozen=True, slots=True)
class StoreOperation:
    kind: Kind
    name: str  # relative to the device's folder
    scope: str
    offset: int = 0
    length: int = 0
    data: Buffer = b""
    step_label: str = ""  # of the indivisible step that it is part of, if any
    continues: bool = False  # it is not the first of that step


class StoreObserver(Protocol):
    def before(self, operation: StoreOperation) -> None:
        """May raise OSError, and then the operation does not happen."""


class Store:
    def __init__(
        self, folder: Path, *, durable: bool, observer: StoreObserver | None = None
    ) -> None:
        """A store that is not `durable` spares the host its syncs: for throwaway devices."""
        self.folder = folder
        self.durable = durable
        self.observer = observer
        self._prefix = f"{folder}/"
        self._unsynced: set[str] = set()
        self._step, self._step_has_begun = "", False

    def path(self, name: str) -> str:
        return self._prefix + name

    def open(self, name: str, *, writable: bool = True) -> "HostFile":
        flags = os.O_RDWR if writable else os.O_RDONLY
        return HostFile(self, name, os.open(self.path(name), flags | os.O_NOFOLLOW))

    def create(self, name: str) -> "HostFile":
        self.note(Kind.EMPTY, name, name)
        flags = os.O_RDWR | os.O_CREAT | os.O_TRUNC | os.O_NOFOLLOW
        return HostFile(self, name, os.open(self.path(name), flags, 0o666))

    def open_journal(self, name: str) -> "HostFile":
        flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND | os.O_NOFOLLOW
        return HostFile(self, name, os.open(self.path(name), flags, 0o666))

    def replace(self, name: str, data: bytes) -> None:
        self.note(Kind.REPLACE, name, name, data=data)
        partial = self.path(f"{name}.partial")
        Path(partial).write_bytes(data)
        self.sync_host(partial)
        os.replace(partial, self.path(name))
        self.sync_host(os.path.dirname(partial))
        self._unsynced.discard(name)

    def adopt(self, name: str, host_path: str) -> None:
        """Works like `replace`, with a file of the same disk, which is moved and not copied."""
        if self.observer:
            self.note(Kind.REPLACE, name, name, data=Path(host_path).read_bytes())
        self.sync_host(host_path)
        os.replace(host_path, self.path(name))

    def make_folder(self, name: str) -> None:
        os.makedirs(self.path(name), exist_ok=True)
        for parent in Path(name).parents:
            self.sync_host(self.path(str(parent)))

    def sync(self, scope: str, *names: str) -> None:
        """Syncs a scope, whose changes are in the host files of these names."""
        self._tell(Kind.SYNC, scope, scope)
        for name in self._unsynced.intersection(names):
            self._unsynced.discard(name)
            self.sync_host(self.path(name))

    def sync_below(self, prefix: str) -> None:
        self._tell(Kind.SYNC_BELOW, prefix, prefix)
        names = [name for name in self._unsynced.copy() if name.startswith(prefix)]
        self._unsynced.difference_update(names)
        if self.durable and len(names) > _SYNC_EACH_UP_TO:
            host_io.sync_file_system(self.folder)
        else:
            for name in names:
                self.sync_host(self.path(name))

    @contextlib.contextmanager
    def indivisible(self, label: str) -> Iterator[None]:
        """Makes one step of the operations in the block. No cut is simulated inside a step."""
        outer, self._step = self._step, self._step or label
        try:
            yield
        finally:
            self._step, self._step_has_begun = outer, bool(outer) and self._step_has_begun

    def note(
        self,
        kind: Kind,
        name: str,
        scope: str,
        offset: int = 0,
        length: int = 0,
        data: Buffer = b"",
    ) -> None:
        if self.observer:
            self._tell(kind, name, scope, offset, length or len(data), data)
        self._unsynced.add(name)

    def _tell(
        self, kind: Kind, name: str, scope: str, at: int = 0, length: int = 0, data: Buffer = b""
    ) -> None:
        if self.observer:
            step = self._step, self._step_has_begun
            self._step_has_begun = bool(self._step)
            self.observer.before(StoreOperation(kind, name, scope, at, length, data, *step))

    def sync_host(self, path: str) -> None:
        """Syncs bookkeeping that no simulated cut sees."""
        if self.durable:
            with contextlib.suppress(FileNotFoundError):  # removed since
                host_io.sync_path(path)


class HostFile:
    def __init__(self, store: Store, name: str, descriptor: int) -> None:
        self._store = store
        self.name = name
        self.descriptor = descriptor
        self._held_back = 0  # bytes written since the host was last told to get on with them
        self._writing_back: threading.Thread | None = None

    def read(self, offset: int, length: int) -> bytes:
        return host_io.read_at(self.descriptor, offset, length)

    def write(self, offset: int, data: Buffer) -> None:
        self._store.note(Kind.WRITE, self.name, self.name, offset, data=data)
        host_io.write_at(self.descriptor, offset, data)
        self._held_back += len(data)
        if self._held_back >= _WRITE_BACK_AFTER and self._store.durable:
            self._start_writing_back()

    def zero(self, offset: int, length: int) -> None:
        self._store.note(Kind.ZERO, self.name, self.name, offset, length)
        host_io.punch_hole(self.descriptor, offset, length)

    def append(self, record: bytes, scope: str) -> None:
        self._store.note(Kind.APPEND, self.name, scope, data=record)
        while record:
            record = record[os.write(self.descriptor, record) :]

    def sync(self) -> None:
        self._store.sync(self.name, self.name)

    def close(self) -> None:
        if self._writing_back:
            self._writing_back.join()
        if self.descriptor >= 0:
            os.close(self.descriptor)
            self.descriptor = -1

    def _start_writing_back(self) -> None:
        """Handing the pages to the disk takes nearly as long as writing them did."""
        if not (self._writing_back and self._writing_back.is_alive()):
            self._held_back = 0
            self._writing_back = threading.Thread(
                target=host_io.start_writing_back, args=[self.descriptor]
            )
            self._writing_back.start()
