"""Checkpoints in a target that can only be appended to, as a snapshot's COW."""

from abc import abstractmethod

from updater.base.block_device import BlockDevice


class LabelledTarget(BlockDevice):
    """Nothing can be written to it twice, so an update goes on exactly from a label."""

    received = 0  # bytes, since it was opened

    @abstractmethod
    def label(self, label: int) -> None:
        """Writes a label, and syncs."""

    @abstractmethod
    def finish(self) -> int:
        """Makes it readable by others, lastingly. Returns the space that it takes."""

    def sync(self) -> None:
        raise AssertionError("only what precedes a label lasts")

    def close(self) -> None:
        """Its storage stays the caller's."""


def make_lasting(target: BlockDevice, label: int) -> None:
    """`label` is the number of the partition's operations and verity steps that are done."""
    if isinstance(target, LabelledTarget):
        target.label(label)
    else:
        target.sync()
