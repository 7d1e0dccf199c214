"""The device nodes under /dev, and their numbers."""

import os
import re
import stat
from collections.abc import Iterator
from dataclasses import replace

from updater.device.base import BY_NAME, Device
from updater.device.slots import other_slot
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.keypad import EVENT_DEVICE
from updater.device.virtual.sandbox.loops import LOOP_MAJOR, MAX_LOOPS, loop_node
from updater.releases import RecoveryKind

BLOCK = "/dev/block"
PLATFORM = f"{BLOCK}/platform"
LOOP_CONTROL = "/dev/loop-control"
_NAME_FOLDERS = "by-name", "bootdevice/by-name", "platform/soc/by-name", "platform/soc/ufs/by-name"
_MMC_MAJOR, _MAPPER_MAJOR = 179, 253
_LOOPS_LISTED = 8
# By path: the major and minor number, and the host's device that behaves alike.
_CHARACTER_DEVICES = {
    "/dev/null": (1, 3, "/dev/null"),
    "/dev/zero": (1, 5, "/dev/zero"),
    "/dev/random": (1, 8, "/dev/urandom"),
    "/dev/urandom": (1, 9, "/dev/urandom"),
    "/dev/kmsg": (1, 11, "/dev/null"),
    LOOP_CONTROL: (10, 237, None),
    EVENT_DEVICE: (13, 64, None),
}
_LOOP_NODE = re.compile("/dev/(?:block/)?loop([0-9]{1,3})")
_MTD_NODE = re.compile("/dev/(block/mtdblock|mtd/mtd)([0-9]{1,2})")


class DeviceNodes:
    def __init__(self, device: Device) -> None:
        self._device = device
        self.partitions = device.partitions()
        self.in_dev: dict[str, str] = {}  # further names of partitions, as MediaTek has them
        self.numbers = {
            name: os.makedev(_MMC_MAJOR if partition.group is None else _MAPPER_MAJOR, minor)
            for minor, (name, partition) in enumerate(self.partitions.items(), 1)
        }

    def listed(self) -> Iterator[PathEntry]:
        """Yields the nodes that a folder shows, and the links to them."""
        for path, (major, minor, source) in _CHARACTER_DEVICES.items():
            number = os.makedev(major, minor)
            yield PathEntry(path, stat.S_IFCHR, 0o666, host_file=source, rdev=number)
        yield from (_loop(f"{BLOCK}/loop{number}", number) for number in range(_LOOPS_LISTED))
        slot = self._device.slot
        for name, partition in self.partitions.items():
            if slot and partition.group is not None and name.endswith(f"_{other_slot(slot)}"):
                continue  # a recovery maps only the running slot's
            yield self._partition(f"{BLOCK}/{name}", name)
            folders = _NAME_FOLDERS if partition.group is None else ["mapper"]
            links = {f"{folder}/{name}" for folder in folders}
            if self._device.recovery.kind is RecoveryKind.TWRP:  # it names the running slot's
                links.add(f"bootdevice/by-name/{name.removesuffix(self._device.slot_suffix)}")
            yield from (PathEntry.of_link(f"{BLOCK}/{link}", f"{BLOCK}/{name}") for link in links)

    def at(self, path: str) -> PathEntry | None:
        """Finds a node under any spelling that the device knows, listed or not."""
        if not path.startswith("/dev/"):
            return None
        if name := self._device.partition_at(path) or self.in_dev.get(path.removeprefix("/dev/")):
            return self._partition(path, name)
        if match := _LOOP_NODE.fullmatch(path):
            return _loop(path, int(match[1])) if int(match[1]) < MAX_LOOPS else None
        if (match := _MTD_NODE.fullmatch(path)) and int(match[2]) < len(self.partitions):
            node = self._partition(path, list(self.partitions)[int(match[2])])
            return node if "block" in match[1] else replace(node, format=stat.S_IFCHR)
        return None

    def numbered(self, path: str, file_format: int, number: int) -> PathEntry | None:
        """Returns what mknod would make at `path`."""
        if file_format == stat.S_IFBLK and os.major(number) == LOOP_MAJOR:
            return _loop(path, os.minor(number) % MAX_LOOPS)
        for node in self.listed():
            if (node.format, node.rdev) == (file_format, number):
                return replace(node, path=path)
        return None

    def path_of(self, source: str) -> str:
        """Returns the node that a mounted partition or loop device is known by."""
        if source in self.partitions:
            is_logical = self.partitions[source].group is not None
            return f"{BLOCK}/mapper/{source}" if is_logical else BY_NAME + source
        return loop_node(source) or source

    def _partition(self, path: str, name: str) -> PathEntry:
        return PathEntry(path, stat.S_IFBLK, 0o600, partition=name, rdev=self.numbers.get(name, 0))


def _loop(path: str, number: int) -> PathEntry:
    return PathEntry(path, stat.S_IFBLK, 0o600, loop=number, rdev=os.makedev(LOOP_MAJOR, number))
