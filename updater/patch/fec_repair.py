"""Mends damaged blocks of a partition from its own hash tree and FEC.

The tree is checked and mended first, from the root down; it then tells which blocks are wrong. A
wrong block is tried as zeros, then as holding the only error of each codeword it touches, then with
all the wrong blocks of its round as erasures, of which the code mends `roots`. Whatever is tried
counts only if the tree confirms it.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from updater.errors import PatchError
from updater.patch import verity_metadata
from updater.patch.fec import Fec
from updater.patch.hash_tree import Read, read_exactly
from updater.patch.reed_solomon import Row, erasure_error, lone_error
from updater.patch.verity_metadata import BLOCK_SIZE, METADATA_SIZE, Verity, unusable

_ZEROS = bytes(BLOCK_SIZE)


def repair(read: Read, size: int, blocks: Iterable[int]) -> Iterator[tuple[int, bytes]]:
    """Yields (block number, right bytes) for each of `blocks` that is damaged.

    Blocks past the file system are passed over, but damage to the tree and its metadata is always
    mended. Raises PatchError if the partition has no FEC, or at the first block beyond repair.
    """
    partition = _open(read, size)
    yield from partition.mended.items()
    for number in blocks:
        if number < partition.data_blocks and partition.is_damaged(number):
            block = partition.restore(number)
            if block is None:
                raise _beyond_repair(f"block {number}")
            yield number, block


class _Partition:
    def __init__(self, read: Read, verity: Verity, mended: dict[int, bytes]) -> None:
        tree, offset, root_hash, fec = verity
        if fec is None:
            raise unusable("the partition was built without FEC")
        if offset % BLOCK_SIZE or not tree.data_size <= offset <= fec.data_size - tree.size:
            raise unusable(f"the FEC does not cover a hash tree at offset {offset}")
        self._read, self._tree, self._fec = read, tree, fec
        self._root_slot = root_hash.ljust(tree.slot_size, b"\0")
        self._zero_slot = self._tree.slot(_ZEROS)
        self.mended = mended
        self.data_blocks = self._tree.data_size // BLOCK_SIZE
        self._layers = [range(self.data_blocks)]
        self._layers += [_blocks(offset + level.offset, level.size) for level in tree.levels]
        self._unconfirmed = {number for layer in self._layers[1:] for number in layer}
        self._mend_tree()

    def is_damaged(self, number: int) -> bool:
        expected = self._expected_slot(number)
        return expected is not None and self._tree.slot(self._block(number)) != expected

    def restore(self, number: int) -> bytes | None:
        expected = self._expected_slot(number)
        confirmed = (block for block in self._guesses(number) if self._tree.slot(block) == expected)
        return next(confirmed, None)

    def _mend_tree(self) -> None:
        # In passes, as a block confirmed later may expose an erasure that an earlier one needs.
        while self._unconfirmed:
            waiting = sorted(self._unconfirmed)
            if not [number for number in waiting if self._confirm(number)]:
                raise _beyond_repair(f"block {waiting[0]}, in the hash tree,")

    def _confirm(self, number: int) -> bool:
        if self._expected_slot(number) is None:
            return False
        if self.is_damaged(number):
            block = self.restore(number)
            if block is None:
                return False
            self.mended[number] = block
        self._unconfirmed.remove(number)
        return True

    def _guesses(self, number: int) -> Iterator[bytes]:
        yield _ZEROS
        stripe, round_number = divmod(number, self._fec.rounds)
        members = range(round_number, self._fec.data_size // BLOCK_SIZE, self._fec.rounds)
        zeros = {member for member in members if self._expected_slot(member) == self._zero_slot}

        def read_block(offset: int, _: int) -> bytes:
            return _ZEROS if offset // BLOCK_SIZE in zeros else self._block(offset // BLOCK_SIZE)

        values = self._fec.round_syndromes(
            read_block, _parity_reader(self._read, self._fec), round_number
        )
        yield _corrected(self._block(number), lone_error(values, stripe))
        erased = [
            position
            for position, member in enumerate(members)
            if member not in zeros and self.is_damaged(member)
        ]
        if len(erased) <= self._fec.roots:
            yield _corrected(self._block(number), erasure_error(values, stripe, erased))

    def _expected_slot(self, number: int) -> bytes | None:
        """Returns what the tree has for a block, if it covers it and can tell yet."""
        if number in self._layers[-1]:
            return self._root_slot
        for layer, above in zip(self._layers, self._layers[1:], strict=False):
            if number in layer:
                index, offset = divmod((number - layer.start) * self._tree.slot_size, BLOCK_SIZE)
                if above[index] not in self._unconfirmed:
                    return self._block(above[index])[offset : offset + self._tree.slot_size]
        return None

    def _block(self, number: int) -> bytes:
        return self.mended.get(number) or read_exactly(self._read, number * BLOCK_SIZE, BLOCK_SIZE)


def _open(read: Read, size: int) -> _Partition:
    if size < BLOCK_SIZE:
        raise unusable(f"the partition has only {size} bytes")
    if verity := verity_metadata.read_avb(read, size):
        return _Partition(read, verity, {})
    fec = verity_metadata.read_fec_header(read, size)
    failure = unusable("the partition has FEC but no valid dm-verity metadata")
    for metadata, mended in _metadata_guesses(read, fec):
        if verity := verity_metadata.parse_metadata(metadata, fec):
            try:
                return _Partition(read, verity, mended)
            except PatchError as error:
                failure = error
    raise failure


def _metadata_guesses(read: Read, fec: Fec) -> Iterator[tuple[bytes, dict[int, bytes]]]:
    """Yields each place's metadata as it is, then as corrected, with the changed blocks."""
    for offset in verity_metadata.metadata_offsets(fec):
        stored = {
            number: read_exactly(read, number * BLOCK_SIZE, BLOCK_SIZE)
            for number in _blocks(offset, METADATA_SIZE)
        }
        yield b"".join(stored.values()), {}
        mended = {}
        for number, block in stored.items():
            stripe, round_number = divmod(number, fec.rounds)
            values = fec.round_syndromes(read, _parity_reader(read, fec), round_number)
            if (error := lone_error(values, stripe)).any():
                mended[number] = _corrected(block, error)
        if mended:
            yield b"".join((stored | mended).values()), mended


def _blocks(offset: int, size: int) -> range:
    return range(offset // BLOCK_SIZE, (offset + size) // BLOCK_SIZE)


def _parity_reader(read: Read, fec: Fec) -> Read:
    return lambda offset, size: read(fec.data_size + offset, size)


def _corrected(block: bytes, error: Row) -> bytes:
    return (np.frombuffer(block, np.uint8) ^ error).tobytes()


def _beyond_repair(what: str) -> PatchError:
    return PatchError(
        f"{what} cannot be recovered: the damage is more than the partition's FEC can mend; "
        "install a full package"
    )
