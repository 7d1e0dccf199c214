"""Finds a place for a package that the main system stages, or that arrives from adb.

A script expects to mount any volume, so the one that holds its package is mounted out of sight.
It cannot be formatted meanwhile (but see late_format), so /data is not the first choice.
"""

import contextlib
import os
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from updater.base.host_io import read_chunks
from updater.base.sizes import GIB, KIB, MIB, format_size
from updater.device.base import Device
from updater.device.files import parent_of
from updater.device.fstab import FstabEntry
from updater.device.linux import kernel
from updater.device.linux.files import naming
from updater.errors import DeviceError, UpdaterError, describe

SCRATCH_PROPERTY = "ro.recovery.scratch"
STAGED_PACKAGES = ("/cache/recovery/staged.zip", "/data/ota_package/staged.zip")
MAX_VFAT_FILE = 4 * GIB - 1

_SCRATCH_VOLUMES = "/cache,/data,/sdcard"
_SPARE_STORAGE = 4 * MIB  # for the file's own metadata, and the logs
_SPARE_MEMORY = 128 * MIB  # for the updater


def stage(device: Device, package: BinaryIO) -> str:
    size, problems = os.fstat(package.fileno()).st_size, []
    for path in STAGED_PACKAGES:
        if device.fstab.holding(path):
            try:
                _copy(device, package, size, path)
                return path
            except (UpdaterError, OSError) as error:
                problems.append(describe(error))
    raise DeviceError(
        f"there is no place where recovery could read a package of {format_size(size)}: "
        + ("; ".join(problems) or "the fstab has neither /cache nor /data")
    )


def unstage(device: Device, path: str) -> None:
    if path in STAGED_PACKAGES:
        # A file that stays only takes room, until the next is staged.
        with contextlib.suppress(UpdaterError, OSError), device.mounted(path):
            device.files.remove(path)


def open_out_of_sight(device: Device, path: str) -> BinaryIO:
    """Opens a file. If its volume had to be mounted, the mount point is left free."""
    mount_point = device.ensure_mounted(path)
    try:
        return device.files.open(path)
    finally:
        if mount_point:
            kernel.detach(mount_point)


def scratch_file(device: Device, size: int) -> BinaryIO:
    """Uses the first volume that keeps as much again, else any with room, else memory."""
    listed = device.properties().get(SCRATCH_PROPERTY, _SCRATCH_VOLUMES).split(",")
    entries = [entry for point in listed if (entry := device.fstab.at(point.strip()))]
    problems = {}
    for spare in max(size, _SPARE_STORAGE), _SPARE_STORAGE:  # a block update stashes on /cache
        for entry in entries:
            try:
                return _scratch_on(device, entry, size, spare)
            except (UpdaterError, OSError) as error:
                problems[entry] = describe(error)
    available = available_memory(Path("/proc/meminfo").read_text())
    if size + _SPARE_MEMORY <= available:
        return open(os.memfd_create("package"), "w+b")
    in_memory = f"memory can spare {format_size(max(available - _SPARE_MEMORY, 0))}"
    raise DeviceError(
        f"there is no room for {format_size(size)}: {'; '.join([*problems.values(), in_memory])}"
    )


def available_memory(meminfo: str) -> int:
    rows = (line.split() for line in meminfo.splitlines())
    return next((int(row[1]) * KIB for row in rows if row[:1] == ["MemAvailable:"]), 0)


def holds_open_file(node: str) -> bool:
    """Tells whether this process has a file open on the partition: that is, the package."""
    number = os.stat(node).st_rdev
    for descriptor in os.listdir("/proc/self/fd"):
        with contextlib.suppress(OSError):  # the listing's own is closed by now
            if os.fstat(int(descriptor)).st_dev == number:
                return True
    return False


def _copy(device: Device, package: BinaryIO, size: int, path: str) -> None:
    files, folder = device.files, parent_of(path)
    device.ensure_mounted(path)
    files.make_directories(folder, lasting=True)
    if files.exists(path):
        files.remove(path)
    _check_room(folder, files.free_space(folder) - _SPARE_STORAGE, size)
    package.seek(0)
    try:
        files.write(path, read_chunks(package), 0o600)
        files.sync_volume(folder)
    except BaseException:
        unstage(device, path)
        raise


def _scratch_on(device: Device, entry: FstabEntry, size: int, spare: int) -> BinaryIO:
    if entry.fs_type == "vfat":
        _check_room(entry.mount_point, MAX_VFAT_FILE, size)
    with contextlib.ExitStack() as cleanup:
        folder = tempfile.mkdtemp()
        cleanup.callback(os.rmdir, folder)
        with naming(entry.mount_point):
            device.mount_entry(replace(entry, mount_point=folder))
            cleanup.callback(kernel.detach, folder)
            _check_room(entry.mount_point, device.files.free_space(folder) - spare, size)
            return tempfile.TemporaryFile(dir=folder)


def _check_room(place: str, room: int, size: int) -> None:
    if size > room:
        raise DeviceError(f"{place} can spare {format_size(max(room, 0))}")
