"""Mounts and unmounts, and reads the kernel's table of mounts."""

import errno
import os
import re
from pathlib import Path

from updater.base.host_io import sync_file_system
from updater.device.linux import kernel
from updater.device.linux.partition import LinuxPartition
from updater.errors import DeviceError
from updater.images.detect import SPARSE, detect_file_system

READ_ONLY = 1
_FLAGS = {
    "ro": READ_ONLY,
    "nosuid": 1 << 1,
    "nodev": 1 << 2,
    "noexec": 1 << 3,
    "sync": 1 << 4,
    "remount": 1 << 5,
    "dirsync": 1 << 7,
    "nosymfollow": 1 << 8,
    "noatime": 1 << 10,
    "nodiratime": 1 << 11,
    "relatime": 1 << 21,
    "lazytime": 1 << 25,
}
_ALWAYS = _FLAGS["nodev"] | _FLAGS["noatime"] | _FLAGS["nodiratime"]  # as Android's updater has it
_WITHOUT_EFFECT = re.compile(r"defaults|rw|async|atime|suid|dev|exec|(no)?auto|nofail|x-.*")
_SELINUX_OPTION = re.compile(r"(fs|def|root)?context=.*")
_OPTION = re.compile(r'(?:[^,"]|"[^"]*")+')  # a quoted label may hold commas


def split_options(options: str, *, selinux: bool) -> tuple[int, str]:
    """Returns the flags for mount(2), and the options that are left for the file system."""
    flags, rest = _ALWAYS, []
    for option in _OPTION.findall(options):
        if option in _FLAGS:
            flags |= _FLAGS[option]
        elif option == "rw":
            flags &= ~READ_ONLY
        elif _SELINUX_OPTION.fullmatch(option):
            rest += [option] if selinux else []
        elif not _WITHOUT_EFFECT.fullmatch(option):
            rest.append(option)
    return flags, ",".join(rest)


def parse_mount_table(table: bytes) -> dict[str, str]:
    """Returns the sources by mount point, in the order in which they were mounted."""
    rows = (line.split(b" ") for line in table.split(b"\n"))
    return {_unescape(row[1]): _unescape(row[0]) for row in rows if len(row) > 2}


def mount(node: str, mount_point: str, fs_type: str, options: str) -> None:
    if "\0" in fs_type + options:
        raise DeviceError(f"cannot mount {node}: its type or options hold a NUL")
    with LinuxPartition(node, node, writable=False) as partition:
        found = detect_file_system(partition)
    flags, data = split_options(options, selinux=os.path.exists("/sys/fs/selinux/enforce"))
    wanted = found if fs_type == "auto" else fs_type
    failure = OSError(errno.EINVAL, os.strerror(errno.EINVAL))
    for candidate in [wanted] if wanted else _disk_file_systems():
        try:
            return kernel.mount(node, mount_point, candidate, flags, data)
        except OSError as error:
            failure = error
    cause = _cause(failure.errno, wanted, found, data)
    raise OSError(failure.errno, f"{failure.strerror}{cause}", mount_point)


def unmount(mount_point: str) -> None:
    # Unmounting is no barrier if the volume is mounted elsewhere too, as it is for a package.
    sync_file_system(mount_point)
    kernel.unmount(mount_point)


def _cause(code: int | None, wanted: str | None, found: str | None, data: str) -> str:
    if found == SPARSE:
        return ": the partition holds a sparse image; expand that before writing it"
    if code == errno.ENODEV:
        return f": the kernel has no driver for {wanted}; give mkramdisk --module {wanted}"
    if code != errno.EINVAL:
        return ""
    if found is None:
        return ": the partition holds no known file system; format it first"
    if wanted != found and not (found == "ext4" and wanted in ("ext2", "ext3")):
        return f": the partition holds {found}, not {wanted}"
    return f": the kernel refuses this {found}" + (f", or the options {data}" if data else "")


def _disk_file_systems() -> list[str]:
    lines = Path("/proc/filesystems").read_text().splitlines()
    return [line.strip() for line in lines if line.startswith("\t") and "fuse" not in line]


def _unescape(field: bytes) -> str:
    return os.fsdecode(re.sub(rb"\\([0-3][0-7]{2})", lambda m: bytes([int(m[1], 8)]), field))
