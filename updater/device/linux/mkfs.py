"""Runs the programs that make and tune file systems."""

import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from edify.text import to_text
from updater.base.sizes import KIB
from updater.errors import DeviceError
from updater.images.host_tools import find_tool, find_tune2fs


class Maker(NamedTuple):
    name: str
    debian_package: str
    options: tuple[str, ...]
    size_unit: int  # of the last argument


def _mke2fs(fs_type: str) -> Maker:
    return Maker("mke2fs", "e2fsprogs", ("-F", "-q", "-t", fs_type, "-b", "4096"), 4 * KIB)


MAKERS = {
    **{fs_type: _mke2fs(fs_type) for fs_type in ("ext2", "ext3", "ext4")},
    "f2fs": Maker("mkfs.f2fs", "f2fs-tools", ("-f", "-w", "512"), 512),
    "vfat": Maker("mkfs.fat", "dosfstools", ("-I",), KIB),
}


def find_maker(fs_type: str) -> str:
    maker = MAKERS[fs_type]
    return find_tool(maker.name, f"Formatting as {fs_type}", maker.debian_package)


def format_command(fs_type: str, node: str, size: int) -> list[str]:
    """Raises, before anything is touched, if this file system cannot be made here."""
    if fs_type not in MAKERS:
        raise DeviceError(
            f'fs_type "{fs_type}" unsupported: this device can format {", ".join(MAKERS)}'
        )
    maker = MAKERS[fs_type]
    return [find_maker(fs_type), *maker.options, node, str(size // maker.size_unit)]


def tune_command(node: str, options: Sequence[str]) -> list[str]:
    if any("\0" in option for option in options):
        raise DeviceError("an option for tune2fs holds a NUL")
    return [find_tune2fs(), *options, node]


def run_tool(argv: Sequence[str]) -> None:
    done = subprocess.run(
        argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
    )
    if done.returncode:
        lines = [line.strip() for line in to_text(done.stdout).splitlines() if line.strip()]
        raise DeviceError(
            f"{' '.join(argv)} failed with status {done.returncode}: {'; '.join(lines[-3:])}"
        )
