"""Opens a block map's file as an ordinary one, which is read in place.

Device-mapper could join the ranges, but only to whole sectors, and a package's signature is found
from its exact end. So this module, run as a program, serves the file.
"""

import sys
from typing import BinaryIO

from updater.base.block_device import ExtentDevice
from updater.base.source import Window
from updater.device.linux.block_map import parse_block_map
from updater.device.linux.partition import LinuxPartition
from updater.device.linux.served_file import open_served_file, serve


def open_mapped_file(block_map: bytes, node: str) -> BinaryIO:
    """`block_map` has been checked against the partition at `node`."""
    return open_served_file("a package is read from its block map", __name__, node, block_map)


def _serve(channel: int, node: str) -> None:
    block_map = parse_block_map(sys.stdin.buffer.read(), "on standard input")
    with ExtentDevice(node, LinuxPartition(node, node, False), block_map.extents) as blocks:
        serve(channel, Window(blocks, 0, block_map.size))


if __name__ == "__main__":
    _serve(int(sys.argv[1]), sys.argv[2])
