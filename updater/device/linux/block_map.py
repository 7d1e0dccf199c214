"""Parses block maps, which let recovery read a package from a volume that it cannot mount.

    /dev/block/by-name/userdata     the partition
    49652 4096                      the file's size, and the size of a block
    2                               the number of ranges
    1000 1008                       blocks 1000 to 1007
    30 35

The main system's uncrypt writes one, and asks for `--update_package=@/cache/recovery/block.map`.
"""

import re
from dataclasses import dataclass

from updater.base.textfile import decode_lines
from updater.errors import PackageError

_NUMBER = re.compile(r"[0-9]{1,20}")


@dataclass(frozen=True)
class BlockMap:
    partition: str
    size: int
    extents: tuple[tuple[int, int], ...]  # an offset into the partition and a length, in bytes

    @property
    def end(self) -> int:
        return max(offset + length for offset, length in self.extents)


def parse_block_map(data: bytes, name: str) -> BlockMap:
    def refusal(problem: str) -> PackageError:
        return PackageError(
            f"failed to map file: the block map {name} {problem}. Have the main system prepare "
            "the update again"
        )

    def numbers(index: int, count: int) -> list[int]:
        words = lines[index].split()
        if len(words) != count or not all(map(_NUMBER.fullmatch, words)):
            raise refusal(f"has {lines[index][:80]!r} where {count} number(s) belong")
        return [int(word) for word in words]

    lines = [line.strip() for line in decode_lines(data) if line.strip()]
    if len(lines) < 4:
        raise refusal(f"is too short: it has {len(lines)} lines")
    (size, block_size), (count,) = numbers(1, 2), numbers(2, 1)
    if not size or not block_size:
        raise refusal(f"gives a size of {size} and a block size of {block_size}")
    if count != len(lines) - 3:
        raise refusal(f"announces {count} ranges and has {len(lines) - 3}")
    extents = []
    for start, end in (numbers(index, 2) for index in range(3, len(lines))):
        if end <= start:
            raise refusal(f"has the invalid range {start} {end}")
        extents.append((start * block_size, (end - start) * block_size))
    blocks, needed = sum(length for _, length in extents) // block_size, -(-size // block_size)
    if blocks != needed:
        raise refusal(f"lists {blocks} blocks, and a file of {size} bytes takes {needed}")
    return BlockMap(lines[0], size, tuple(extents))
