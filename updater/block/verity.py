"""The `compute_hash_tree` command: dm-verity's tree, which a package may leave to the device."""

from updater.base.block_device import BlockDevice, ExtentDevice
from updater.block.commands import ComputeHashTree
from updater.block.failures import HashTreeError
from updater.patch.hash_tree import HashTree


def compute_hash_tree(partition: BlockDevice, command: ComputeHashTree) -> None:
    layout = HashTree(command.reads.size, command.algorithm, command.salt)
    if layout.size > command.writes.size:
        raise HashTreeError(
            f"{command}: the tree has {layout.size} bytes, and its blocks {command.writes.size}"
        )
    data = ExtentDevice(partition.name, partition, list(command.reads.spans()))
    tree = layout.build(data.read)
    root = layout.root_hash(tree)
    # Android compares the digest padded to its slot in the tree.
    if command.root_hash not in (root.hex(), root.ljust(layout.slot_size, b"\0").hex()):
        raise HashTreeError(
            f"{command}: Root hash of the verity hash tree of {partition.name} doesn't match: "
            f"it is {root.hex()}, and should be {command.root_hash[:128]}"
        )
    offset, _ = next(command.writes.spans())
    partition.write(offset, tree)
