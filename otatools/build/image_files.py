"""Finds where the files inside an image lie."""

import re
import stat
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from otatools.build.errors import BuildError
from otatools.build.image import Image, numbers_in, ranges_of
from updater.base.sizes import MIB
from updater.block.ranges import BLOCK_SIZE, Ranges, Run
from updater.images.detect import detect_file_system
from updater.images.erofs import ErofsReader
from updater.images.ext4.reader import Ext4Reader
from updater.images.f2fs import F2fsReader
from updater.images.reader import Extent, ImageReader, Inode

_RUN = re.compile(r"([0-9]{1,10})(?:-([0-9]{1,10}))?")
_MOST_EXPANDED = 16 * MIB  # of a cluster
_MOST_SHARING = 4  # a file's size in sizes of its image, as its blocks may repeat


class ImageFile(NamedTuple):
    """If EROFS has compressed the file, `clusters` has the stored and expanded size of each."""

    ranges: Ranges
    clusters: tuple[tuple[int, int], ...] = ()
    zeros_first: bool = False
    holes: tuple[tuple[int, int], ...] = ()  # how many stored blocks precede each, and its length

    def filled(self, stand_ins: Iterator[int]) -> "ImageFile":
        """Puts those blocks in the holes, so that all of the file is at its own offset."""
        if not 0 < sum(length for _, length in self.holes) <= self.ranges.blocks:
            return self
        blocks = list(numbers_in(self.ranges))
        for place, length in reversed(self.holes):
            blocks[place:place] = sorted(islice(stand_ins, length))
        return ImageFile(ranges_of(blocks))


def block_map(image: Image) -> dict[str, Ranges]:
    return {path: file.ranges for path, file in image_files(image).items()}


def image_files(image: Image) -> dict[str, ImageFile]:
    """Finds each file's blocks, from NAME.map or from the file system. It is only a hint.

    EROFS itself is preferred to its map, which does not say how the files are compressed.
    """
    listed = dict(_parse_line(image, line) for line in image.map_lines if line.strip())
    with suppress(OSError):
        match detect_file_system(image.data):
            case "erofs":
                erofs = ErofsReader(image.data, scratch="")
                return _files(erofs, erofs.extents, erofs.zeros_first)
            case "f2fs" if not listed:
                f2fs = F2fsReader(image.data)
                return _files(f2fs, f2fs.extents)
            case "ext4" if not listed:
                ext4 = Ext4Reader(image.data)
                return _files(ext4, partial(_ext4_extents, ext4))
    return {path: file for path, file in listed.items() if file.ranges}


def _parse_line(image: Image, line: str) -> tuple[str, ImageFile]:
    """Parses a line such as `PATH 5-9 12`, where a 0 stands for a hole."""
    words, runs = line.split(), []
    while len(words) > 1 and (found := _RUN.fullmatch(words[-1])):
        first, last = int(found[1]), int(found[2] or found[1])
        if not first <= last < image.whole.blocks:
            raise BuildError(
                f"the block map of {image.name} puts {words[0]} at {words[-1]}, and the image has "
                f"{image.whole.blocks} blocks. Use the map that was made with it, or none"
            )
        runs.append((first, last + 1))
        words.pop()
    return " ".join(words), _file_of(reversed(runs))


def _file_of(runs: Iterable[Run]) -> ImageFile:
    """A run that starts at block 0 is a hole."""
    stored: list[Run] = []
    holes, count = [], 0
    for start, end in runs:
        if start:
            stored.append((stored.pop()[0] if stored and stored[-1][1] == start else start, end))
            count += end - start
        else:
            holes.append((count, end))
    return ImageFile(Ranges(stored), holes=tuple(holes))


def _ext4_extents(reader: Ext4Reader, inode: Inode) -> Iterator[Extent]:
    size, position = reader.superblock.block_size, 0
    for run in reader.runs(inode):
        if run.position > position:
            yield Extent(0, (run.position - position) * size)
        yield Extent(run.address * size, run.length * size)
        position = run.position + run.length


def _files(
    reader: ImageReader, extents_of: Callable[[Inode], Iterable[Extent]], zeros_first: bool = False
) -> dict[str, ImageFile]:
    files = {}
    for path, inode in _regular_files(reader):
        extents, runs = [], list[Run]()
        room = _MOST_SHARING * reader.source.size
        for offset, size, expanded_size in extents_of(inode):
            if offset:
                room -= size
                reader.require(offset + size <= reader.source.size, "a file lies past the end")
            reader.require(room >= 0 and expanded_size <= _MOST_EXPANDED, "a file is too large")
            if offset % BLOCK_SIZE or size % BLOCK_SIZE:
                return {}
            runs.append((offset // BLOCK_SIZE, (offset + size) // BLOCK_SIZE))
            extents.append((size, expanded_size))
        is_compressed = any(expanded > size for size, expanded in extents)
        if (file := _file_of(runs)).ranges:
            clusters = tuple(extents) * (is_compressed and not file.holes)
            files[path] = file._replace(clusters=clusters, zeros_first=zeros_first)
    return files


def _regular_files(reader: ImageReader) -> Iterator[tuple[str, Inode]]:
    pending, seen = [("", reader.root)], set()
    while pending:
        path, number = pending.pop()
        if number in seen:
            continue
        seen.add(number)
        inode = reader.inode(number)
        if stat.S_ISDIR(inode.mode):
            pending += [(f"{path}/{name}", n) for name, n in reader.entries(inode).items()]
        elif stat.S_ISREG(inode.mode) and inode.size:
            yield path, inode
