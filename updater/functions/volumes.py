"""Functions that mount, format and wipe."""

import errno

from edify.numbers import leading_int, parse_int
from edify.registry import Arity, Registry, Releases
from edify.text import to_bytes
from edify.values import FALSE, TRUE, Value
from updater.behaviours import MOUNTED_BY_TWRP, Behaviour
from updater.errors import UpdaterError
from updater.functions.arguments import bad_argument, filled, size_argument
from updater.functions.context import Context, DeviceCall, false_on_error
from updater.pipe import Verb
from updater.releases import RecoveryKind

FUNCTIONS: Registry[Context] = Registry()

_FORMATS = ("ext2", "ext3", "ext4", "f2fs", "vfat", "yaffs2", "ubifs", "rfs")


@FUNCTIONS.function(
    "mount",
    "mount(fs_type, [partition_type,] location, mount_point[, options])",
    Arity.of(3, 4, 5),
    Releases(forms={3: Releases(last=2.2), 4: Releases(2.3), 5: Releases(5)}),
)
def mount(call: DeviceCall) -> Value:
    """Mounts a partition and returns `mount_point`, or "" if that fails.

    `partition_type` is "EMMC" or "MTD". With three arguments, `fs_type` may be "MTD".
    """
    if len(call) == 3:
        fs_type, location, mount_point = filled(call, "type", "location", "mount_point")
        options = []
    else:
        names = "fs_type", "partition_type", "location", "mount_point"
        fs_type, _, location, mount_point, *options = filled(call, *names)
    try:
        call.context.device.mount(location, mount_point, _file_system(fs_type), *options)
    except (UpdaterError, OSError) as error:
        reason = f"Failed to mount {location} at {mount_point}: {call.context.noticed(error)}"
        if call.context.updater.does(Behaviour.PRINTS_MOUNT_FAILURES):
            call.context.status.ui_print(f"mount: {reason}")
        return call.fail(reason)
    return to_bytes(mount_point)


@FUNCTIONS.function("is_mounted", "is_mounted(mount_point)", Arity.of(1))
def is_mounted(call: DeviceCall) -> Value:
    """Returns `mount_point` if something is mounted there, else ""."""
    (mount_point,) = filled(call, "mount_point")
    return to_bytes(mount_point) if mount_point in call.context.device.mounts() else FALSE


@FUNCTIONS.function("unmount", "unmount(mount_point)", Arity.of(1))
@false_on_error
def unmount(call: DeviceCall) -> Value:
    """Unmounts and returns `mount_point`, even if the volume is busy and stays mounted.

    If nothing is mounted there it returns "".
    """
    (mount_point,) = filled(call, "mount_point")
    if mount_point not in call.context.device.mounts():
        updater = call.context.updater
        if updater.does(Behaviour.UNMOUNT_ABORTS) and not _may_be_mounted(call, mount_point):
            call.abort(
                f"Failed to unmount {mount_point}: No such volume",
                f'{updater} aborts here; write is_mounted("{mount_point}") && unmount(...)',
            )
        # Many scripts begin with this, to be safe: it is no failure worth a warning.
        is_shown = updater.release and updater.does(Behaviour.PRINTS_MOUNT_FAILURES)
        text = f"unmount of {mount_point} failed; no such volume"
        call.context.status.send(Verb.UI_PRINT if is_shown else Verb.DEBUG, text)
        return FALSE
    try:
        call.context.device.unmount(mount_point)
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        call.fail(call.context.noticed(error))
    return to_bytes(mount_point)


@FUNCTIONS.function(
    "format",
    "format(fs_type, [partition_type,] location[, fs_size[, mount_point]])",
    Arity.of(2, 3, 4, 5),
    Releases(
        forms={2: Releases(last=2.2), 3: Releases(2.3, 2.3), 4: Releases(3, 4), 5: Releases(4.1)}
    ),
)
@false_on_error
def format_(call: DeviceCall) -> Value:
    """Makes an empty file system and returns `location`, or "" if that fails.

    `fs_size` is in bytes: 0 for the whole partition, negative to leave that much at its end.
    A type that the updater of a known release cannot make aborts.
    """
    if len(call) == 2:
        fs_type, location, *rest = filled(call, "type", "location")
        partition_type = fs_type
    else:
        names = "fs_type", "partition_type", "location"
        fs_type, partition_type, location, *rest = filled(call, *names)
    updater, size_text = call.context.updater, to_bytes(rest[0]) if rest else b"0"
    size = (parse_int if updater.does(Behaviour.BAD_NUMBERS_ABORT) else leading_int)(size_text)
    if size is None:
        bad_argument(call, f"format: failed to parse int in {rest[0]}")
    if not updater.formats(fs_type, partition_type):
        call.abort(
            f'format: unsupported fs_type "{fs_type}" partition_type "{partition_type}"',
            f"{updater} cannot make that; run the recovery's mkfs with run_program",
        )
    if _file_system(fs_type) not in _FORMATS:
        return call.fail(f'unsupported fs_type "{fs_type}"; known are {", ".join(_FORMATS)}')
    call.context.device.format(location, _file_system(fs_type), size)
    return to_bytes(location)


@FUNCTIONS.function("tune2fs", "tune2fs(option, ..., location)", Arity.at_least(1), Releases(5.1))
def tune2fs(call: DeviceCall) -> Value:
    """Runs tune2fs on a partition and returns "t". A failure aborts."""
    options = call.texts()
    location = next((text for text in options if text.startswith("/dev/")), options[-1])
    options.remove(location)
    call.context.device.tune(location, options)
    return TRUE


@FUNCTIONS.function(
    "wipe_block_device", "wipe_block_device(location, length)", Arity.of(2), Releases(5)
)
@false_on_error
def wipe_block_device(call: DeviceCall) -> Value:
    """Erases the first `length` bytes of a partition. Returns "t", or "" if that fails."""
    location, length_text = call.texts()
    length = size_argument(call, length_text)
    with call.context.device.open_partition(location, writable=True) as partition:
        partition.discard(0, length)
        partition.sync()
    return TRUE


@FUNCTIONS.function("wipe_cache", "wipe_cache()", Arity.of(0), Releases(4))
def wipe_cache(call: DeviceCall) -> Value:
    """Has recovery wipe /cache once the install has succeeded. Returns "t"."""
    call.context.status.send(Verb.WIPE_CACHE)
    return TRUE


def _may_be_mounted(call: DeviceCall, mount_point: str) -> bool:
    """Says whether a phone might have mounted what is not mounted here."""
    is_like_twrp = call.context.device.recovery.kind in (None, RecoveryKind.TWRP)
    was_skipped = call.context.last_skipped_program is not None
    return was_skipped or (is_like_twrp and mount_point in MOUNTED_BY_TWRP)


def _file_system(fs_type: str) -> str:
    return "yaffs2" if fs_type == "MTD" else fs_type
