"""The commands that make, check and name file systems."""

import contextlib
import getopt
import os
import posixpath
from typing import NoReturn

from updater.base.block_device import BlockDevice
from updater.base.sizes import parse_size
from updater.device.file_image import open_blocks
from updater.device.virtual.marker import is_blank, read_marker
from updater.device.virtual.sandbox.limits import Use
from updater.device.virtual.sandbox.view import Caller
from updater.errors import DeviceError
from updater.images.detect import detect_file_system
from updater.images.host_tools import IMAGE, ScratchImage, find_tool

_MAKE_EXT4FS = "make_ext4fs"
_MAKE_EXT4FS_OPTIONS = "l:j:b:g:i:I:e:o:L:a:S:T:C:B:d:D:U:m:fwzJsctvu"
_MKE2FS_OPTIONS = "b:ce:f:g:i:jl:m:no:qr:s:t:d:vC:DE:FG:I:J:KL:M:N:O:R:ST:U:Vz:"


def tune2fs(caller: Caller, arguments: list[str]) -> str:
    partition = _partition_among(caller, arguments)
    if partition is None:
        _refuse(caller, "tune2fs on an image file")
    options = [word for word in arguments if not word.startswith("/dev/")]
    caller.machine.device.tune(partition, options)
    caller.machine.open_files.forget_copies()
    return ""


def make_file_system(caller: Caller, arguments: list[str]) -> str:
    name, partition = _name_of(caller), _partition_among(caller, arguments)
    given: dict[str, str] = {}
    operands: list[str] = []
    if "f2fs" not in name:
        letters = _MAKE_EXT4FS_OPTIONS if name == _MAKE_EXT4FS else _MKE2FS_OPTIONS
        options, operands = getopt.gnu_getopt(arguments, letters)
        given = dict(options)
    if "-d" in given or (name == _MAKE_EXT4FS and operands[1:]):
        _refuse(caller, "filling a file system from a folder")
    if given.keys() & {"-n", "-V"}:  # these only print
        return ""
    if partition in caller.machine.device.mounts().values():
        raise DeviceError(f"{partition} is mounted; will not make a filesystem here!")
    if partition:
        caller.machine.device.format(partition, "ext4")
        caller.machine.open_files.forget_copies()
    elif "f2fs" in name:
        _refuse(caller, "making f2fs in an image file")
    elif not operands:
        raise DeviceError("name a partition or an image file")
    elif name == _MAKE_EXT4FS:
        _format_image_file(caller, operands[0], _size(given.get("-l", "0"), 1))
    else:
        block = _size(given.get("-b", "1024"), 1)
        _format_image_file(caller, operands[0], _size([*operands, "0"][1], block))
    return ""


def fill_file_system(caller: Caller, arguments: list[str]) -> str:
    """With no folder, e2fsdroid and sload.f2fs only label the root of a new file system."""
    if any(word.startswith("-f") for word in arguments):
        _refuse(caller, "filling a file system from a folder")
    return ""


def check_file_system(caller: Caller, arguments: list[str]) -> str:
    checked = _partition_among(caller, arguments) or "an image file"
    caller.machine.notices.warn(
        f"the file system in {checked} was not checked: a virtual device has no fsck"
    )
    return ""


def blkid(caller: Caller, arguments: list[str]) -> str:
    options, paths = getopt.gnu_getopt(arguments, "o:s:")
    nodes, lines = caller.machine.nodes, []
    for path in paths or map(nodes.path_of, nodes.partitions):
        entry = caller.find(path).existing
        with open_blocks(caller.machine.device, entry.partition or entry.path) as blocks:
            kind = detect_file_system(blocks) or _stated_type(caller, blocks)
        if kind:
            lines.append(f"{kind}\n" if ("-o", "value") in options else f'{path}: TYPE="{kind}"\n')
    if not lines:
        raise DeviceError("")
    return "".join(lines)


def _stated_type(caller: Caller, blocks: BlockDevice) -> str | None:
    """The device's own file system passes for the one that the fstab names."""
    device = caller.machine.device
    for entry in device.fstab:
        with contextlib.suppress(DeviceError):
            is_it = device.find_partition(entry.source(device.slot_suffix)) == blocks.name
            if is_it and entry.is_mountable and (read_marker(blocks) or is_blank(blocks)):
                return entry.fs_type
    return None


def _partition_among(caller: Caller, arguments: list[str]) -> str | None:
    for word in reversed(arguments):
        if word.startswith("/dev/"):
            entry = caller.find(word).entry
            if entry and entry.stored:  # /dev is a favourite place for files
                return None
            return (entry and entry.partition) or caller.machine.device.find_partition(word)
    return None


def _name_of(caller: Caller) -> str:
    return posixpath.basename(caller.process.argv[0])


def _refuse(caller: Caller, what: str) -> NoReturn:
    caller.machine.notices.unsupported(_name_of(caller), what)
    raise DeviceError(f"the sandbox does not support {what}")


def _format_image_file(caller: Caller, name: str, size: int) -> None:
    """Makes a real ext4, as a file can be copied anywhere before it is mounted."""
    path = caller.absolute(name)
    mke2fs = find_tool("mke2fs", "making a file system in an image file", "e2fsprogs")
    caller.files.create(path, append=True).close()
    entry = caller.find(path).existing
    size = size or caller.machine.open_files.size(entry)
    caller.machine.budget.spend(Use.WRITTEN, size)
    caller.machine.open_files.truncate(entry, 0)
    caller.machine.open_files.truncate(entry, size)
    with (
        open_blocks(caller.machine.device, path, writable=True) as blocks,
        contextlib.closing(
            ScratchImage(blocks, size, str(caller.machine.stage.folder_on_host))
        ) as image,
    ):
        os.truncate(image.folder / IMAGE, size)
        outcome = image.run(mke2fs, ["-Fq", "-t", "ext4", "-b", "4096", IMAGE])
        if outcome.status:
            raise outcome.failure("mke2fs")
        for offset, old in image.differences(blocks):
            blocks.write(offset, image.read(offset, len(old)))


def _size(text: str, unit: int) -> int:
    try:
        return parse_size(text) * (unit if text.isdecimal() else 1)
    except ValueError:
        raise DeviceError(f"invalid size {text}") from None
