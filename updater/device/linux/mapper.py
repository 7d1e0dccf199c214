"""Makes block devices for logical partitions, with device-mapper's ioctls.

The UUID of a device that we make holds a digest of its table. That tells, in any process, whether
super has been laid out anew since it was mapped.
"""

import errno
import fcntl
import hashlib
import os
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from updater.base.block_device import MAPPER
from updater.base.sizes import round_up
from updater.device.base import BY_NAME
from updater.device.linux.disks import SECTOR_SIZE, make_link
from updater.errors import DeviceError, describe

_CONTROL = "/dev/mapper/control"
_CREATE, _REMOVE, _RESUME, _LOAD_TABLE = 3, 4, 6, 9
# struct dm_ioctl: version, size, start of the data, count of targets, flags; name and UUID.
_HEADER = struct.Struct("=3I3I4xI16x128s129s7x")
_TARGET = struct.Struct("=QQ4xI16s")  # start, length, distance to the next, type
_REQUEST = 0xC000FD00 | _HEADER.size << 16  # _IOWR(0xfd, 0, struct dm_ioctl)
_OUR_UUID = "edify-recovery-"

Extents = Sequence[tuple[int, int]]


def map_linear(name: str, base_node: str, extents: Extents, *, read_only: bool = False) -> str:
    """Returns a path of the device, which is made unless it is there already."""
    targets = linear_targets(base_node, extents)
    uuid = _OUR_UUID + hashlib.sha256(b"".join([os.fsencode(name), *targets])).hexdigest()
    folder = _find(name)
    found = _attribute(folder, "uuid") if folder else ""
    if folder is None or (found != uuid and found.startswith(_OUR_UUID)):
        unmap(name)
        _create(name, uuid, targets, read_only)
        folder = _find(name)
        assert folder is not None
    for link in MAPPER + name, BY_NAME + name, f"/dev/block/{folder.name}":
        make_link(Path("/"), link, f"/dev/{folder.name}")
    return MAPPER + name


def unmap(name: str) -> None:
    if _find(name):
        with _control(f"unmap {name}") as control:
            _call(control, _REMOVE, pack_request(name))
    # Also if another program has unmapped it: its number may go to another partition.
    for link in MAPPER + name, BY_NAME + name:
        if os.path.basename(os.path.realpath(link)).startswith("dm-"):
            os.unlink(link)


def node_of(name: str) -> str | None:
    """Returns a path of the device, if anybody has mapped one of that name."""
    folder = _find(name)
    return f"/dev/{folder.name}" if folder else None


def mapped_name(kernel_name: str) -> str | None:
    """Returns the name of a device such as dm-0."""
    return _attribute(Path("/sys/class/block", kernel_name), "name") or None


def linear_targets(base_node: str, extents: Extents) -> list[bytes]:
    targets, start = [], 0
    for offset, length in extents:
        parameters = os.fsencode(f"{base_node} {offset // SECTOR_SIZE}")
        size = round_up(_TARGET.size + len(parameters) + 1, 8)
        spec = _TARGET.pack(start // SECTOR_SIZE, length // SECTOR_SIZE, size, b"linear")
        targets.append((spec + parameters).ljust(size, b"\0"))
        start += length
    return targets


def pack_request(
    name: str, uuid: str = "", targets: Sequence[bytes] = (), read_only: bool = False
) -> bytearray:
    data = b"".join(targets)
    sizes = _HEADER.size + len(data), _HEADER.size, len(targets), read_only
    return bytearray(_HEADER.pack(4, 0, 0, *sizes, os.fsencode(name), uuid.encode()) + data)


def _create(name: str, uuid: str, targets: list[bytes], read_only: bool) -> None:
    if not targets:
        raise DeviceError(f"cannot map {name}: it has a size of 0; resize it first")
    with _control(f"map {name}") as control:
        _call(control, _CREATE, pack_request(name, uuid))
        try:
            _call(control, _LOAD_TABLE, pack_request(name, targets=targets, read_only=read_only))
            _call(control, _RESUME, pack_request(name))
        except OSError:
            _call(control, _REMOVE, pack_request(name))
            raise


@contextmanager
def _control(purpose: str) -> Iterator[int]:
    try:
        with open(_CONTROL, "r+b", 0) as control:
            yield control.fileno()
    except OSError as error:
        causes = {
            errno.ENOENT: "the kernel has no device-mapper (CONFIG_BLK_DEV_DM, module dm_mod)",
            errno.EBUSY: "it, or super, is in use; unmount it first",
        }
        cause = causes.get(error.errno or 0) or describe(error)
        raise DeviceError(f"cannot {purpose}: {cause}") from error


def _call(control: int, command: int, request: bytearray) -> None:
    fcntl.ioctl(control, _REQUEST | command, request)


def _find(name: str) -> Path | None:
    folders = Path("/sys/class/block").glob("dm-*")
    return next((folder for folder in folders if _attribute(folder, "name") == name), None)


def _attribute(folder: Path, name: str) -> str:
    try:
        return os.fsdecode((folder / "dm" / name).read_bytes()).removesuffix("\n")
    except OSError:
        return ""
