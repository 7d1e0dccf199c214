"""Every operation of a run, in a scratch file: a line of JSON for each, followed by its data.

The file is only appended to, so recovery and its child updater can take turns at it.
"""

import json
import os
import threading
from dataclasses import dataclass
from pathlib import Path

from updater.base.activity import current_activity
from updater.device.virtual.store import Kind, StoreOperation

BARRIERS = Kind.SYNC, Kind.SYNC_BELOW


@dataclass(frozen=True, slots=True)
class RecordedOperation:
    """Describes a StoreOperation whose data is left in the file."""

    kind: Kind
    name: str
    scope: str
    offset: int
    length: int
    activity: tuple[str, ...]
    step_label: str  # of the indivisible step that it is part of, if any
    step: int  # the index of that step's first entry, or else its own
    data_at: int


class Recorder:
    """Records a store's operations. It holds no descriptor, so there is nothing to close."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = threading.Lock()

    def before(self, operation: StoreOperation) -> None:
        place = operation.name, operation.scope, operation.offset, operation.length
        with self._lock, self.path.open("ab") as file:
            context = current_activity(), operation.step_label, operation.continues
            header = [operation.kind.name, *place, *context, len(operation.data)]
            file.write(json.dumps(header).encode() + b"\n")
            file.write(operation.data)


@dataclass(frozen=True)
class Recording:
    path: Path
    entries: list[RecordedOperation]

    @classmethod
    def load(cls, path: Path) -> "Recording":
        entries: list[RecordedOperation] = []
        with path.open("a+b") as file:  # a run that did nothing has made no file
            file.seek(0)
            while line := file.readline():
                kind, name, scope, offset, length, doing, label, goes_on, size = json.loads(line)
                step = entries[-1].step if goes_on else len(entries)
                context = tuple(doing), label, step, file.tell()
                entries.append(RecordedOperation(Kind[kind], name, scope, offset, length, *context))
                file.seek(size, os.SEEK_CUR)
        return cls(path, entries)

    @property
    def bytes_written(self) -> int:
        return sum(entry.length for entry in self.entries if entry.kind is not Kind.ZERO)
