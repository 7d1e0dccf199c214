"""Makes the USB gadget that adb looks for. configfs describes it, and FunctionFS serves it.

It exists only while recovery waits for a package, as on a phone.
"""

import errno
import os
import struct
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from edify.text import to_bytes
from recovery.sideload.errors import SideloadError
from updater.device.linux import identity, kernel

USB_PROPERTY = "ro.recovery.sideload.usb"
KERNEL_MODULES = ("libcomposite", "usb_f_fs")

_CONTROLLERS = Path("/sys/class/udc")
_CONFIGFS = Path("/sys/kernel/config")
_GADGET = _CONFIGFS / "usb_gadget/recovery"
_FUNCTIONFS = Path("/dev/usb-ffs/adb")
_ENGLISH = 0x409
_MAX_STRING = 126
# Those of Android's recovery, which hosts' drivers and udev rules know.
_IDS = {
    "idVendor": ("ro.recovery.usb.vid", "18D1"),
    "idProduct": ("ro.recovery.usb.adb.pid", "D001"),
}
_STRINGS = {
    "serialnumber": ("ro.serialno", "recovery"),
    "manufacturer": ("ro.product.manufacturer", "edify-recovery"),
    "product": ("ro.product.model", "Recovery"),
}
_ADB_INTERFACE = 0xFF, 0x42, 1  # class, subclass and protocol
_FULL_SPEED, _HIGH_SPEED, _SUPER_SPEED = 64, 512, 1024  # their sizes of a bulk packet


class Endpoints(NamedTuple):
    """Holds open files. Until a host configures the gadget, the last two fail with EAGAIN."""

    control: int
    from_host: int
    to_host: int


def find_controller(properties: Mapping[str, str]) -> str | None:
    """Returns the USB device controller to use. Outside recovery's ramdisk there never is one."""
    wanted = properties.get(USB_PROPERTY) or "auto"
    if wanted == "off" or not identity.is_recovery_ramdisk(Path("/")):
        return None
    present = sorted(path.name for path in _CONTROLLERS.glob("*"))
    if wanted == "auto":
        return min(present, key=_is_taken, default=None)
    if wanted not in present:
        raise SideloadError(
            f"{USB_PROPERTY} is {wanted}, and the controllers are: {', '.join(present) or 'none'}"
        )
    return wanted


@contextmanager
def adb_gadget(controller: str, properties: Mapping[str, str]) -> Iterator[Endpoints]:
    """Yields it unplugged. `plugged_in` shows it to the host."""
    with ExitStack() as stack:
        try:
            if not _GADGET.parent.exists():
                _mount("configfs", _CONFIGFS, "configfs")
            _describe(properties)
            _mount("adb", _FUNCTIONFS, "functionfs")
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.ENODEV):
                raise
            raise SideloadError(
                f"{controller} needs a kernel with USB_CONFIGFS_F_FS, or the modules "
                f"{' and '.join(KERNEL_MODULES)}"
            ) from error

        def opened(name: str, flags: int) -> int:
            stack.callback(os.close, descriptor := os.open(_FUNCTIONFS / name, flags))
            return descriptor

        control = opened("ep0", os.O_RDWR)
        os.write(control, _descriptors())
        os.write(control, _strings())
        os.set_blocking(control, False)
        yield Endpoints(
            control,
            opened("ep1", os.O_RDONLY | os.O_NONBLOCK),
            opened("ep2", os.O_WRONLY | os.O_NONBLOCK),
        )


@contextmanager
def plugged_in(controller: str) -> Iterator[None]:
    """Leaving the block ends every transfer that is under way."""
    if _is_taken(controller):
        raise SideloadError(f"another gadget has the controller {controller}")
    (_GADGET / "UDC").write_text(controller)
    try:
        yield
    finally:
        with suppress(OSError):  # the controller has gone
            (_GADGET / "UDC").write_text("\n")


def _is_taken(controller: str) -> bool:
    with suppress(OSError):
        return bool((_CONTROLLERS / controller / "function").read_text().strip())
    return False


def _mount(source: str, target: Path, fs_type: str) -> None:
    target.mkdir(parents=True, exist_ok=True)
    if not os.path.ismount(target):
        kernel.mount(source, str(target), fs_type, 0)


def _describe(properties: Mapping[str, str]) -> None:
    """Describes the gadget to the kernel, and reuses what an earlier wait has left."""
    strings, function = _GADGET / f"strings/{_ENGLISH:#x}", _GADGET / "functions/ffs.adb"
    link = _GADGET / "configs/b.1/adb"
    for folder in _GADGET, strings, function, link.parent:
        folder.mkdir(exist_ok=True)
    for name, number in usb_ids(properties).items():
        (_GADGET / name).write_text(f"{number:#x}")
    for name, (key, default) in _STRINGS.items():
        (strings / name).write_bytes(to_bytes(properties.get(key) or default)[:_MAX_STRING])
    if not link.is_symlink():
        link.symlink_to(function)


def usb_ids(properties: Mapping[str, str]) -> dict[str, int]:
    ids = {}
    for name, (key, default) in _IDS.items():
        text = properties.get(key) or default
        try:
            ids[name] = int(text, 16)
            ids[name].to_bytes(2)
        except (ValueError, OverflowError):
            raise SideloadError(f"{key} is {text!r}, and must be four hexadecimal digits") from None
    return ids


def _descriptors() -> bytes:
    """Encodes the descriptors in FunctionFS's second format, for three speeds."""
    speeds = [_interface(size) for size in (_FULL_SPEED, _HIGH_SPEED, _SUPER_SPEED)]
    body = struct.pack("<4I", 0b111, *map(len, speeds)) + b"".join(map(b"".join, speeds))
    return struct.pack("<2I", 3, 8 + len(body)) + body


def _interface(packet_size: int) -> list[bytes]:
    """Describes adb's interface, and a bulk endpoint in each direction."""
    descriptors = [bytes([9, 4, 0, 0, 2, *_ADB_INTERFACE, 1])]
    for address in 0x01, 0x82:
        descriptors.append(struct.pack("<4BHB", 7, 5, address, 2, packet_size, 0))
        if packet_size == _SUPER_SPEED:
            descriptors.append(struct.pack("<4BH", 6, 0x30, 4, 0, 0))  # its companion
    return descriptors


def _strings() -> bytes:
    body = struct.pack("<2IH", 1, 1, _ENGLISH) + b"ADB Interface\0"
    return struct.pack("<2I", 2, 8 + len(body)) + body
