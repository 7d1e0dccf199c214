"""Reads the machine's disks and partitions from sysfs, so that no udev is needed.

A partition is known by its link in /dev/block/by-name if someone has made one, else by its GPT
name, else after its mount point in the fstab, else by the kernel's name. Where two disks use one
name, the boot device wins, and then a fixed disk: a card in the slot must not pass for `boot`.
"""

import os
import posixpath
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from updater.base.textfile import parse_properties
from updater.device.base import BY_NAME
from updater.device.fstab import Fstab

SECTOR_SIZE = 512  # sysfs and device-mapper count in these, whatever the disk's own are
_NOT_STORAGE = re.compile(r"(dm-|z?ram)\d+")
_NODE_FOLDERS = ("/dev", "/dev/block")
_LABEL_PREFIXES = ("PARTLABEL=", "/dev/disk/by-partlabel/")


@dataclass(frozen=True)
class Node:
    kernel_name: str  # such as mmcblk0p5
    size: int
    label: str  # its GPT name, or ""
    location: str  # in /sys/devices
    removable: bool
    is_partition: bool

    @property
    def path(self) -> str:
        return f"/dev/{self.kernel_name}"


class Disks:
    def __init__(self, root: Path, fstab: Fstab, boot_devices: Sequence[str] = ()) -> None:
        self._root = root
        self._fstab = fstab
        self._boot_devices = boot_devices
        self._listing: list[Path] = []
        self._by_name: dict[str, Node] = {}

    def by_name(self) -> Mapping[str, Node]:
        """Looks again whenever a disk has come or gone."""
        listing = sorted(self._root.glob("sys/class/block/*"))
        if listing != self._listing:
            self._listing = listing
            self._by_name = self._named([node for node in map(_read_node, listing) if node])
        return self._by_name

    def name_of(self, path: str) -> str | None:
        """Names the partition at a path such as /dev/block/mmcblk0p5, even if no link is there."""
        for prefix in _LABEL_PREFIXES:
            if path.startswith(prefix):
                return path.removeprefix(prefix)
        wanted = _kernel_name(path)
        if wanted is None:
            return None
        return next((name for name, n in self.by_name().items() if n.kernel_name == wanted), None)

    def make_links(self) -> None:
        """Makes the paths that Android's programs, and this fstab, expect below /dev/block."""
        for name, node in self.by_name().items():
            make_link(self._root, f"/dev/block/{node.kernel_name}", node.path)
            make_link(self._root, BY_NAME + name, node.path)
        folders = {posixpath.dirname(entry.device) for entry in self._fstab}
        folders |= {f"/dev/block/platform/{device}/by-name" for device in self._boot_devices}
        for folder in "/dev/block/bootdevice/by-name", *sorted(folders):
            if folder.startswith("/dev/block/") and folder.endswith("/by-name"):
                make_link(self._root, folder, BY_NAME.rstrip("/"))

    def _named(self, nodes: list[Node]) -> dict[str, Node]:
        nodes.sort(key=lambda node: (not self._is_on_boot_device(node), node.removable))
        links = sorted((self._root / BY_NAME.lstrip("/")).glob("*"))
        by_kernel_name = {node.kernel_name: node for node in nodes}
        offers = [
            *((link.name, os.path.basename(os.path.realpath(link))) for link in links),
            *((node.label, node.kernel_name) for node in nodes),
            *((_name_for(entry.mount_point), _kernel_name(entry.device)) for entry in self._fstab),
            *((node.kernel_name, node.kernel_name) for node in nodes),
        ]
        named: dict[str, Node] = {}
        for rank, (name, kernel_name) in enumerate(offers):
            node = by_kernel_name.get(kernel_name or "")
            is_link = rank < len(links)  # a partition may have several
            if name and name not in named and node and (is_link or node not in named.values()):
                named[name] = node
        return named

    def _is_on_boot_device(self, node: Node) -> bool:
        return any(f"/{device}/" in node.location for device in self._boot_devices)


def make_link(root: Path, path: str, target: str) -> None:
    """Leaves alone whatever is there already."""
    link = root / path.lstrip("/")
    if not os.path.lexists(link):
        link.parent.mkdir(parents=True, exist_ok=True)
        link.symlink_to(target)


def _read_node(entry: Path) -> Node | None:
    folder = entry.resolve()
    event, sectors = parse_properties(_read(folder / "uevent")), _read(folder / "size")
    if _NOT_STORAGE.fullmatch(entry.name) or not sectors.isdigit() or not int(sectors):
        return None
    is_partition = event.get("DEVTYPE") == "partition"
    disk = folder.parent if is_partition else folder
    # The kernel does not call an SD card removable.
    removable = _read(disk / "removable") == b"1" or _read(disk / "device/type") == b"SD"
    label = re.sub(r"[^\w.-]|^\.", "_", event.get("PARTNAME", ""), flags=re.ASCII)
    return Node(entry.name, int(sectors) * SECTOR_SIZE, label, str(folder), removable, is_partition)


def _read(path: Path) -> bytes:
    try:
        return path.read_bytes().strip()
    except OSError:  # the disk has gone again
        return b""


def _kernel_name(path: str) -> str | None:
    folder, name = posixpath.split(path)
    return name if folder in _NODE_FOLDERS else None


def _name_for(mount_point: str) -> str:
    if not mount_point.startswith("/"):
        return ""
    return "userdata" if mount_point == "/data" else posixpath.basename(mount_point)
