"""Making the changes that survived a cut, in a copy of the device as it was before them."""

import os
from collections.abc import Iterable
from pathlib import Path

from updater.base import host_io
from updater.device.virtual.power.cuts import Piece
from updater.device.virtual.power.recording import Recording
from updater.device.virtual.store import Kind

_FLAGS = {Kind.EMPTY: os.O_TRUNC, Kind.REPLACE: os.O_TRUNC}


def replay(recording: Recording, pieces: Iterable[Piece], folder: Path) -> None:
    with recording.path.open("rb") as source:
        for index, start, end in pieces:
            entry = recording.entries[index]
            target = _open(f"{folder}/{entry.name}", _FLAGS.get(entry.kind, 0))
            try:
                if entry.kind is Kind.ZERO:
                    host_io.punch_hole(target, entry.offset + start, end - start)
                else:
                    data = host_io.read_at(source.fileno(), entry.data_at + start, end - start)
                    offset = os.fstat(target).st_size if entry.kind is Kind.APPEND else entry.offset
                    host_io.write_at(target, offset + start, data)
            finally:
                os.close(target)


def _open(path: str, flags: int) -> int:
    try:
        return os.open(path, os.O_RDWR | os.O_CREAT | flags, 0o666)
    except FileNotFoundError:
        os.makedirs(os.path.dirname(path))
        return _open(path, flags)
