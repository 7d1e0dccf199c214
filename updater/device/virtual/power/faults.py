"""Storage that fails, as the observer of a store."""

import errno
import os
import posixpath
from enum import StrEnum

from updater.device.virtual.marker import CHANGES_FOLDER, VOLUMES_FOLDER
from updater.device.virtual.store import Kind, StoreOperation


class Fault(StrEnum):
    EIO = "EIO"  # one operation fails
    ENOSPC = "ENOSPC"  # so does every later write of data to the files of the same volume

    @property
    def code(self) -> int:
        return errno.EIO if self is Fault.EIO else errno.ENOSPC


class FaultInjector:
    def __init__(self, fault: Fault, point: int) -> None:
        """The operation that would lead to `point` fails: the first, for point 1."""
        self._fault = fault
        self._countdown = point
        self._full_volume: str | None = None

    def before(self, operation: StoreOperation) -> None:
        self._countdown -= 1
        volume = posixpath.dirname(operation.name)
        if self._countdown == 0 and self._fault is Fault.ENOSPC:
            holds_files = posixpath.dirname(volume) in (VOLUMES_FOLDER, CHANGES_FOLDER)
            self._full_volume = volume if holds_files else None
        if self._countdown == 0 or (volume == self._full_volume and operation.kind is Kind.WRITE):
            raise OSError(self._fault.code, os.strerror(self._fault.code))
