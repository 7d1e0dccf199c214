"""What edify's device functions work with."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import wraps

from edify.call import Call
from edify.values import Value
from updater.device.base import Device
from updater.errors import UpdaterError, describe
from updater.package.archive import Archive
from updater.pipe import StatusChannel


@dataclass(frozen=True)
class RunOptions:
    """What the user asked for, beyond a phone's behaviour."""

    stubs: Mapping[str, str] = field(default_factory=dict)  # vendor function: its result
    skip_programs: bool = False
    program_time_limit: float | None = None
    trace: bool = False


@dataclass
class Context:
    device: Device
    package: Archive
    package_fd: int
    status: StatusChannel
    options: RunOptions = field(default_factory=RunOptions)
    is_retry: bool = False


DeviceCall = Call[Context]
DeviceFunction = Callable[[DeviceCall], Value]


def false_on_error(function: DeviceFunction) -> DeviceFunction:
    """For functions that on a phone return "" when they fail. Any other aborts the script."""

    @wraps(function)
    def guarded(call: DeviceCall) -> Value:
        try:
            return function(call)
        except (UpdaterError, OSError) as error:
            return call.fail(describe(error))

    return guarded
