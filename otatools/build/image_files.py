"""Finds where the files inside an image lie."""

import re
import stat
from collections.abc import Iterator
from contextlib import suppress

from otatools.build.errors import BuildError
from otatools.build.image import Image
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.images.detect import detect_file_system
from updater.images.ext4.reader import Ext4Reader

_RUN = re.compile(r"([0-9]{1,10})(?:-([0-9]{1,10}))?")


def block_map(image: Image) -> dict[str, Ranges]:
    """Finds each file's blocks, from NAME.map or else from an ext4 image. It is only a hint."""
    if any(image.map_lines):
        return dict(_parse_line(image, line) for line in image.map_lines if line.strip())
    with suppress(OSError):
        if detect_file_system(image.data) == "ext4":
            return dict(_ext4_files(Ext4Reader(image.data)))
    return {}


def _parse_line(image: Image, line: str) -> tuple[str, Ranges]:
    """Parses a line such as `PATH 5-9 12`, where a 0 stands for a hole."""
    words, runs = line.split(), []
    while len(words) > 1 and (found := _RUN.fullmatch(words[-1])):
        first, last = int(found[1]), int(found[2] or found[1])
        if not first <= last < image.whole.blocks:
            raise BuildError(
                f"the block map of {image.name} puts {words[0]} at {words[-1]}, and the image has "
                f"{image.whole.blocks} blocks. Use the map that was made with it, or none"
            )
        if last:
            runs.append((first, last + 1))
        words.pop()
    return " ".join(words), Ranges(reversed(runs))


def _ext4_files(reader: Ext4Reader) -> Iterator[tuple[str, Ranges]]:
    if reader.superblock.block_size != BLOCK_SIZE:
        return
    pending, seen = [("", reader.root)], set()
    while pending:
        path, number = pending.pop()
        if number in seen:
            continue
        seen.add(number)
        inode = reader.inode(number)
        if stat.S_ISDIR(inode.mode):
            pending += [(f"{path}/{name}", n) for name, n in reader.entries(inode).items()]
        elif stat.S_ISREG(inode.mode):
            ranges = Ranges((run.address, run.address + run.length) for run in reader.runs(inode))
            reader.require(ranges.reach <= reader.source.size, "a file lies past the end")
            yield path, ranges
