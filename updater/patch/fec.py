"""Computes Android's forward error correction, which is interleaved Reed-Solomon parity.

The data is cut into 255 - `roots` stripes of equal length, padded with zeros, and a codeword takes
the byte at one offset of every stripe. So a long run of damage costs each codeword little. A round
is one block of each stripe, and gives `roots` blocks of parity: each codeword's bytes in turn.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from updater.base.sizes import KIB
from updater.errors import PatchError
from updater.patch.hash_tree import Read, check_blocks, read_exactly
from updater.patch.reed_solomon import CODEWORD_SIZE, Row, erasure_error, syndromes

_PIECE_PARITY_SIZE = 256 * KIB  # Long reads, while the sums stay in the processor's cache.


@dataclass(frozen=True)
class Fec:
    """Protects `data_size` bytes. Offsets count from the start of the data, or of the parity."""

    data_size: int
    roots: int = 2
    block_size: int = 4096

    def __post_init__(self) -> None:
        check_blocks("FEC", self.data_size, self.block_size)
        if not 0 < self.roots < CODEWORD_SIZE:
            raise PatchError(f"FEC needs 1 to {CODEWORD_SIZE - 1} roots, not {self.roots}")

    @property
    def stripes(self) -> int:
        return CODEWORD_SIZE - self.roots

    @property
    def rounds(self) -> int:
        return -(-self.data_size // (self.block_size * self.stripes))

    @property
    def round_size(self) -> int:
        """Returns the bytes of parity that one round gives."""
        return self.roots * self.block_size

    @property
    def size(self) -> int:
        return self.rounds * self.round_size

    def pieces(self, read_data: Read, start_round: int = 0) -> Iterator[tuple[int, bytes]]:
        """Yields the parity as (offset, bytes), some whole rounds at a time, in constant memory.

        To resume after a piece, start at round `(offset + len(piece)) // round_size`.
        """
        step = max(1, _PIECE_PARITY_SIZE // self.round_size)
        for first in range(start_round, self.rounds, step):
            count = min(step, self.rounds - first)
            yield first * self.round_size, self._encode(read_data, first, count)

    def round_syndromes(self, read_data: Read, read_parity: Read, number: int) -> list[Row]:
        """Returns the syndromes of one round: all zero unless its data or its parity is damaged."""
        parity = read_exactly(read_parity, number * self.round_size, self.round_size)
        parity_rows = np.frombuffer(parity, np.uint8).reshape(-1, self.roots).T
        rows = chain(self._data_rows(read_data, number, 1), parity_rows)
        return syndromes(rows, self.roots, self.block_size)

    def _encode(self, read_data: Read, first_round: int, count: int) -> bytes:
        width = count * self.block_size
        no_parity = np.zeros((self.roots, width), np.uint8)
        rows = chain(self._data_rows(read_data, first_round, count), no_parity)
        values = syndromes(rows, self.roots, width)
        positions = range(self.stripes, CODEWORD_SIZE)
        parity = [erasure_error(values, position, positions) for position in positions]
        return np.stack(parity, axis=1).tobytes()

    def _data_rows(self, read_data: Read, first_round: int, count: int) -> Iterator[Row]:
        width = count * self.block_size
        for stripe in range(self.stripes):
            offset = (stripe * self.rounds + first_round) * self.block_size
            present = min(width, self.data_size - offset)
            data = read_exactly(read_data, offset, present) if present > 0 else b""
            yield np.frombuffer(bytes(data).ljust(width, b"\0"), np.uint8)
