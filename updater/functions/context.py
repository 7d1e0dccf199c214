"""What edify's device functions work with."""

import errno
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import NoReturn

from edify.call import Call
from edify.values import Value
from updater.behaviours import Updater
from updater.block.cache_room import CacheRoom
from updater.device.base import Device
from updater.device.remarks import Remark
from updater.errors import MissingToolError, UpdaterError, describe
from updater.functions.causes import Cause, cause_of_failure
from updater.options import RunOptions
from updater.package.archive import Archive
from updater.package.bundled import BundledUpdater
from updater.pipe import StatusChannel, Verb

_STORAGE_FAULTS = (errno.EIO, errno.ENOSPC, errno.EDQUOT)


@dataclass
class Context:
    device: Device
    package: Archive
    package_fd: int
    status: StatusChannel
    options: RunOptions = field(default_factory=RunOptions)
    is_retry: bool = False
    worth_retrying: bool = False  # should the script fail, another boot may do better
    storage_fault: str | None = None  # the first write that met a full disk or an I/O error
    last_skipped_program: int | None = None  # where in the script its call starts
    _warnings: set[str] = field(default_factory=set)
    cause: Cause | None = field(default=None, init=False)  # Android's number for a failure

    @cached_property
    def updater(self) -> Updater:
        """Returns the updater that ours behaves as. On a real device, that is ours itself."""
        if not self.device.is_virtual:
            return Updater()
        bundled = BundledUpdater.of(self.package, self.package.head)
        return Updater(self.device.recovery.android, bundled)

    @property
    def cache_room(self) -> CacheRoom:
        return CacheRoom(self.device.files, self.package.source.size, self.warn)

    def warn(self, text: str) -> None:
        """Tells the user, once, of something that a phone would pass over in silence."""
        if text not in self._warnings:
            self._warnings.add(text)
            self.status.send(Verb.WARN, text)

    def remark(self, remark: Remark) -> None:
        """Adds to the remarks of the install's outcome."""
        self.status.send(Verb.REMARK, remark.encode())

    def noticed(self, error: Exception) -> str:
        """Takes note of what an error says about the storage, and describes it."""
        if isinstance(error, OSError) and error.errno in _STORAGE_FAULTS:
            self.storage_fault = self.storage_fault or describe(error)
            self.worth_retrying |= error.errno == errno.EIO
        return describe(error)


DeviceCall = Call[Context]
DeviceFunction = Callable[[DeviceCall], Value]


def abort_for(cause: Cause, call: DeviceCall, message: str, *hints: str) -> NoReturn:
    call.context.cause = cause
    call.abort(message, *hints)


def false_on_error(function: DeviceFunction) -> DeviceFunction:
    """Makes a function return "" when it fails, as on a phone. Any other aborts the script."""

    @wraps(function)
    def guarded(call: DeviceCall) -> Value:
        try:
            return function(call)
        except MissingToolError:
            raise  # no failure of the package's, which its script could be meant to go past
        except (UpdaterError, OSError) as error:
            call.context.cause = call.context.cause or cause_of_failure(call.name, error)
            return call.fail(call.context.noticed(error))

    return guarded
