"""Functions for packages that install in stages, with a reboot between them."""

from dataclasses import replace

from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes
from edify.values import TRUE, Value
from updater.device.bcb import read_bcb, write_bcb
from updater.functions.context import Context, DeviceCall, false_on_error
from updater.pipe import Verb

FUNCTIONS: Registry[Context] = Registry()

_WITH_STAGES = Releases(4.4)


class RebootRequested(Exception):
    """Ends the script where a phone would restart."""

    def __init__(self, target: str) -> None:
        super().__init__(target)
        self.target = target


@FUNCTIONS.function("get_stage", "get_stage(misc)", Arity.of(1), _WITH_STAGES)
@false_on_error
def get_stage(call: DeviceCall) -> Value:
    """Returns what `set_stage` last stored in this install, or ""."""
    return to_bytes(read_bcb(call.context.device, _misc(call, call.text(0))).stage)


@FUNCTIONS.function("set_stage", "set_stage(misc, stage)", Arity.of(2), _WITH_STAGES)
@false_on_error
def set_stage(call: DeviceCall) -> Value:
    """Stores up to 31 bytes, such as "2/3", in the BCB. Returns `misc`, or "" if that fails."""
    location, stage = call.texts()
    device, misc = call.context.device, _misc(call, location)
    device.sync()  # the stage says that the work before it is done
    write_bcb(device, read_bcb(device, misc).at_stage(stage), misc)
    return to_bytes(location)


@FUNCTIONS.function("reboot_now", "reboot_now(misc, target)", Arity.of(2), _WITH_STAGES)
@false_on_error
def reboot_now(call: DeviceCall) -> Value:
    """Restarts at once into `target`: "recovery", or "" for the boot partition.

    The BCB loses its command but keeps its arguments, so a recovery that starts runs the package
    again. If the BCB cannot be written, there is no restart, and it returns "".
    """
    location, target = call.texts()
    device, misc = call.context.device, _misc(call, location)
    device.sync()
    # Keeping the command for "recovery" closes a gap in which a power cut would drop the install.
    if target != "recovery":
        write_bcb(device, replace(read_bcb(device, misc), command=""), misc)
    raise RebootRequested(target)


@FUNCTIONS.function("enable_reboot", "enable_reboot()", Arity.of(0), Releases(5))
def enable_reboot(call: DeviceCall) -> Value:
    """Tells recovery that the user may restart the device during the install. Returns "t"."""
    call.context.status.send(Verb.ENABLE_REBOOT)
    return TRUE


def _misc(call: DeviceCall, location: str) -> str:
    return call.context.device.misc if location == "/misc" else location
