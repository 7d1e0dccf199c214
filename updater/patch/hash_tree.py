"""Computes dm-verity's hash tree.

Each block of the data is hashed after a salt. The digests, each padded to a power of two, fill the
blocks of the lowest level; those are hashed in turn, until a level fits one block, whose digest is
the root hash. On disk the top level comes first.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

from updater.base.sizes import KIB, MIB, round_up
from updater.base.source import read_in_full
from updater.errors import PatchError

Read = Callable[[int, int], bytes]
"""Takes an offset and a length, and returns that many bytes."""

MAX_BLOCK_SIZE = 64 * KIB
MAX_SALT_SIZE = 4 * KIB

_MIN_BLOCK_SIZE = 512
_PIECE_INPUT_SIZE = 32 * MIB
_READ_SIZE = MIB
_ALGORITHMS: dict[str, Callable[[bytes], "hashlib._Hash | hashlib.blake2b"]] = {
    "sha1": hashlib.sha1,
    "sha256": hashlib.sha256,
    "sha384": hashlib.sha384,
    "sha512": hashlib.sha512,
    "blake2b-256": partial(hashlib.blake2b, digest_size=32),
}


class Level(NamedTuple):
    """Says where one level lies, in bytes from the start of the tree."""

    offset: int
    size: int


class _Piece(NamedTuple):
    offset: int
    of_data: bool
    input_offset: int
    input_size: int


@dataclass(frozen=True)
class HashTree:
    """Covers `data_size` bytes. Offsets count from the start of the data, or of the tree."""

    data_size: int
    algorithm: str = "sha256"
    salt: bytes = b""
    block_size: int = 4096

    def __post_init__(self) -> None:
        if self.algorithm.lower() not in _ALGORITHMS:
            raise PatchError(
                f"Unsupported hash algorithm {self.algorithm!r} for a hash tree: "
                f"Android knows {', '.join(_ALGORITHMS)}"
            )
        check_blocks("a hash tree", self.data_size, self.block_size)
        if len(self.salt) > MAX_SALT_SIZE:
            raise PatchError(f"a hash tree's salt has {len(self.salt)} bytes, over {MAX_SALT_SIZE}")

    @cached_property
    def digest_size(self) -> int:
        return self._salted.digest_size

    @cached_property
    def slot_size(self) -> int:
        """Returns the room a digest takes in the tree."""
        return 1 << (self.digest_size - 1).bit_length()

    @cached_property
    def levels(self) -> list[Level]:
        """Lists the levels, from the lowest up."""
        sizes = [self._hashed_size(self.data_size)]
        while sizes[-1] > self.block_size:
            sizes.append(self._hashed_size(sizes[-1]))
        return [Level(sum(sizes[index + 1 :]), size) for index, size in enumerate(sizes)]

    @property
    def size(self) -> int:
        return sum(level.size for level in self.levels)

    @property
    def piece_count(self) -> int:
        return sum(1 for _ in self._plan())

    def pieces(
        self, read_data: Read, read_tree: Read, start: int = 0
    ) -> Iterator[tuple[int, bytes]]:
        """Yields the tree as (offset, bytes), from piece number `start` on, in constant memory.

        Upper levels are made from lower ones, so store each piece where `read_tree` finds it
        before asking for the next.
        """
        for number, piece in enumerate(self._plan()):
            if number >= start:
                read = read_data if piece.of_data else read_tree
                yield piece.offset, self._hash_range(read, piece.input_offset, piece.input_size)

    def build(self, read_data: Read) -> bytearray:
        """Builds the whole tree in memory, about 1/127 of the data's size."""
        tree = bytearray(self.size)
        for offset, piece in self.pieces(read_data, reader(tree)):
            tree[offset : offset + len(piece)] = piece
        return tree

    def root_hash(self, tree: bytes | bytearray) -> bytes:
        """Returns the root hash, given the tree or just its first block."""
        return self.slot(tree[: self.block_size])[: self.digest_size]

    def slot(self, block: bytes | bytearray | memoryview) -> bytes:
        """Returns the padded digest that stands for `block` in the level above it."""
        digest = self._salted.copy()
        digest.update(block)
        return digest.digest().ljust(self.slot_size, b"\0")

    @cached_property
    def _salted(self) -> "hashlib._Hash | hashlib.blake2b":
        return _ALGORITHMS[self.algorithm.lower()](self.salt)

    def _hashed_size(self, size: int) -> int:
        return round_up(size // self.block_size * self.slot_size, self.block_size)

    def _plan(self) -> Iterator[_Piece]:
        step = round_up(_PIECE_INPUT_SIZE, self.block_size**2 // self.slot_size)
        below = Level(0, self.data_size)
        for height, level in enumerate(self.levels):
            for done in range(0, below.size, step):
                offset = level.offset + self._hashed_size(done)
                yield _Piece(offset, height == 0, below.offset + done, min(step, below.size - done))
            below = level

    def _hash_range(self, read: Read, offset: int, size: int) -> bytes:
        slots = bytearray()
        for done in range(0, size, _READ_SIZE):
            data = memoryview(read_exactly(read, offset + done, min(_READ_SIZE, size - done)))
            for start in range(0, len(data), self.block_size):
                slots += self.slot(data[start : start + self.block_size])
        return bytes(slots.ljust(self._hashed_size(size), b"\0"))


def check_blocks(what: str, data_size: int, block_size: int) -> None:
    if not _MIN_BLOCK_SIZE <= block_size <= MAX_BLOCK_SIZE or block_size.bit_count() != 1:
        raise PatchError(f"{what} cannot have blocks of {block_size} bytes")
    if data_size <= 0 or data_size % block_size:
        raise PatchError(f"{what} covers whole blocks of {block_size} bytes, not {data_size} bytes")


def reader(data: bytes | bytearray | memoryview) -> Read:
    """Returns a `Read` of bytes in memory."""
    return lambda offset, size: bytes(data[offset : offset + size])


def read_exactly(read: Read, offset: int, size: int) -> bytes:
    return read_in_full(read, offset, size, "the image", PatchError)
