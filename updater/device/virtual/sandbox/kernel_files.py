"""The files of /proc and /sys that are the same for every process."""

import os
import uuid
from collections.abc import Callable, Iterator
from itertools import accumulate

from updater.base.sizes import KIB, SECTOR_SIZE
from updater.device.base import Device
from updater.device.cpu import Cpu
from updater.device.virtual.sandbox.device_nodes import BLOCK, DeviceNodes
from updater.device.virtual.sandbox.limits import MAX_MEMORY
from updater.device.virtual.sandbox.mounting import SELINUX, Mounts

Text = str | Callable[[], str]  # the second is asked at each use
MTD_TABLE = "/proc/mtd"
MEDIATEK_TABLE = "/proc/dumchar_info"
_MEDIATEK_NAMES = {"/system": "android", "/data": "usrdata", "/boot": "bootimg"}
_MEDIATEK_EMMC = 2
ERASE_BLOCK = 128 * KIB
_MOST_MTD_PARTITIONS = 32  # Android's reader has no room for more
_CONSTANT = {
    "/proc/filesystems": "\text4\n\terofs\n\tf2fs\nnodev\ttmpfs\nnodev\tselinuxfs\n",
    "/proc/meminfo": "".join(
        f"{field}: {MAX_MEMORY // KIB} kB\n" for field in ("MemTotal", "MemFree", "MemAvailable")
    ),
    "/proc/uptime": "60.00 60.00\n",
    "/proc/bus/input/devices": 'N: Name="gpio-keys"\nH: Handlers=event0\nB: EV=3\n\n',
    "/proc/self/attr/current": "u:r:recovery:s0\0",
    "/proc/self/attr/exec": "",
    "/proc/self/attr/fscreate": "",
    "/proc/sys/vm/drop_caches": "0\n",
    "/proc/sys/vm/mmap_min_addr": "65536\n",
    f"{SELINUX}/enforce": "0",
    f"{SELINUX}/context": "",  # a label is valid if it can be written here
    "/sys/class/power_supply/battery/capacity": "100\n",
    "/sys/class/power_supply/battery/status": "Full\n",
}


def kernel_texts(device: Device, cpu: Cpu, nodes: DeviceNodes, mounts: Mounts) -> dict[str, Text]:
    boot = ((k, v) for k, v in device.properties().items() if k.startswith("ro.boot."))
    return {
        **_CONSTANT,
        "/proc/cmdline": " ".join(f"android{k.removeprefix('ro.')}={v}" for k, v in boot) + "\n",
        "/proc/version": f"Linux version {cpu.kernel} #1 SMP PREEMPT\n",
        "/proc/cpuinfo": f"Processor\t: {cpu.machine}\nprocessor\t: 0\n",
        "/proc/sys/kernel/osrelease": f"{cpu.kernel}\n",
        "/proc/sys/kernel/random/uuid": lambda: f"{uuid.uuid4()}\n",
        "/proc/self/mounts": mounts.table,
        "/proc/self/mountinfo": mounts.detailed_table,
        "/proc/partitions": _partition_table(nodes),
        **dict(_block_devices(nodes)),
    }


def mtd_table(nodes: DeviceNodes) -> str:
    """Updaters find a partition by its name here, as /dev/block/mtdblockN and /dev/mtd/mtdN."""
    return "dev:    size   erasesize  name\n" + "".join(
        f'mtd{number}: {mtd_size(nodes.partitions[name].size):08x} {ERASE_BLOCK:08x} "{name}"\n'
        for number, name in enumerate(list(nodes.partitions)[:_MOST_MTD_PARTITIONS])
    )


def mediatek_names(device: Device, nodes: DeviceNodes) -> dict[str, str]:
    """Gives the partitions by MediaTek's names, under which they are also in /dev."""
    names = {_MEDIATEK_NAMES.get(f"/{name}", name): name for name in nodes.partitions}
    for entry in device.fstab:
        label = _MEDIATEK_NAMES.get(entry.mount_point, entry.mount_point.lstrip("/"))
        name = device.partition_at(entry.device)
        if name and label and (label not in nodes.partitions or not entry.is_raw):
            names[label] = name
    return names


def mediatek_table(names: dict[str, str], nodes: DeviceNodes) -> str:
    """MediaTek's updaters look their volumes up here, whatever a script says.

    The preloader's row tells them that the storage is eMMC, and bmtpool's ends the table.
    """
    rows = [(label, nodes.partitions[name].size, name) for label, name in names.items()]
    rows = [("preloader", 0, "mmcblk0boot0"), *rows, ("bmtpool", 0, "mmcblk0")]
    starts = accumulate((size for _, size, _ in rows), initial=0)
    return "Part_Name\tSize\tStartAddr\tType\tMapTo\n" + "".join(
        f"{label[:31]:12} {size:#018x}   {start:#018x}   {_MEDIATEK_EMMC}   {BLOCK}/{name}\n"
        for (label, size, name), start in zip(rows, starts, strict=False)
    )


def mtd_size(size: int) -> int:
    """Rounds down to whole erase blocks, and to what a 32-bit program can seek in."""
    return min(size, 2**31 - 1) // ERASE_BLOCK * ERASE_BLOCK


def _partition_table(nodes: DeviceNodes) -> str:
    return "major minor  #blocks  name\n\n" + "".join(
        f"{os.major(node):4} {os.minor(node):7} {nodes.partitions[name].size // KIB:10} {name}\n"
        for name, node in nodes.numbers.items()
    )


def _block_devices(nodes: DeviceNodes) -> Iterator[tuple[str, str]]:
    for name, partition in nodes.partitions.items():
        major, minor = os.major(nodes.numbers[name]), os.minor(nodes.numbers[name])
        files = {
            "dev": f"{major}:{minor}\n",
            "size": f"{partition.size // SECTOR_SIZE}\n",
            "ro": "0\n",
            "uevent": f"MAJOR={major}\nMINOR={minor}\nDEVNAME={name}\n",
        }
        if partition.group is None:
            files["uevent"] += f"DEVTYPE=partition\nPARTN={minor}\nPARTNAME={name}\n"
        else:
            files["dm/name"] = f"{name}\n"
        for folder in f"/sys/dev/block/{major}:{minor}", f"/sys/class/block/{name}":
            yield from ((f"{folder}/{file}", text) for file, text in files.items())
