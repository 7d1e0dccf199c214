"""A partition's dm-verity hash tree and FEC, which an incremental payload leaves to the device.

The work is a row of steps, the tree's pieces and then the FEC's rounds, so a count of them is all
that it takes to resume.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, Self, TypeVar

from updater.base.block_device import BlockDevice
from updater.errors import PatchError
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import Extent, PartitionUpdate
from updater.patch.hash_tree import HashTree, Read

if TYPE_CHECKING:
    from updater.patch.fec import Fec

Code = TypeVar("Code", HashTree, "Fec")


@dataclass(frozen=True)
class _Placed(Generic[Code]):
    code: Code
    data_offset: int
    offset: int


@dataclass(frozen=True)
class Verity:
    tree: _Placed[HashTree] | None
    fec: "_Placed[Fec] | None"

    @classmethod
    def of(cls, partition: PartitionUpdate, block_size: int) -> Self:
        try:
            return cls(_tree_of(partition, block_size), _fec_of(partition, block_size))
        except PatchError as error:
            raise PayloadError(
                ErrorCode.kVerityCalculationError,
                f"the verity data of {partition.partition_name} cannot be computed: {error}",
            ) from None

    @property
    def steps(self) -> int:
        return self._tree_steps + (self.fec.code.rounds if self.fec else 0)

    def write(self, target: BlockDevice, done: int = 0) -> Iterator[int]:
        """Goes on after `done` steps, and yields the new count after each write."""
        if tree := self.tree:
            readers = _reader(target, tree.data_offset), _reader(target, tree.offset)
            for offset, piece in tree.code.pieces(*readers, done):
                target.write(tree.offset + offset, piece)
                done += 1
                yield done
        if fec := self.fec:
            read = _reader(target, fec.data_offset)
            for offset, piece in fec.code.pieces(read, done - self._tree_steps):
                target.write(fec.offset + offset, piece)
                yield self._tree_steps + (offset + len(piece)) // fec.code.round_size

    @property
    def _tree_steps(self) -> int:
        return self.tree.code.piece_count if self.tree else 0


def _tree_of(partition: PartitionUpdate, block_size: int) -> _Placed[HashTree] | None:
    data, place = partition.hash_tree_data_extent, partition.hash_tree_extent
    if not place.num_blocks:
        return None
    algorithm, salt = partition.hash_tree_algorithm, partition.hash_tree_salt
    tree = HashTree(data.num_blocks * block_size, algorithm, salt, block_size)
    return _placed("hash tree", tree, data, place, partition.new_partition_info.size)


def _fec_of(partition: PartitionUpdate, block_size: int) -> "_Placed[Fec] | None":
    data, place = partition.fec_data_extent, partition.fec_extent
    if not place.num_blocks:
        return None
    from updater.patch.fec import Fec

    fec = Fec(data.num_blocks * block_size, partition.fec_roots, block_size)
    return _placed("FEC", fec, data, place, partition.new_partition_info.size)


def _placed(what: str, code: Code, data: Extent, place: Extent, size: int) -> _Placed[Code]:
    block_size = code.block_size
    if max(each.start_block + each.num_blocks for each in (data, place)) * block_size > size:
        raise PatchError(f"its {what} reaches past its {size} bytes")
    if code.size != place.num_blocks * block_size:
        room = place.num_blocks * block_size
        raise PatchError(f"its {what} takes {code.size} bytes, and the manifest gives it {room}")
    return _Placed(code, data.start_block * block_size, place.start_block * block_size)


def _reader(partition: BlockDevice, start: int) -> Read:
    return lambda offset, length: partition.read(start + offset, length)
