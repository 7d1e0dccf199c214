"""Takes the engine's writes to a partition of the new slot, and puts each block into a COW.

The plan is only a hint. A block that differs from the one it was to be copied from is xored with
it instead, so a wrong merge operation costs space and never data.
"""

import numpy as np

from updater.base.block_device import Buffer
from updater.base.sizes import MIB
from updater.device.snapshots.mapping import Parts
from updater.engine.labels import LabelledTarget
from updater.engine.virtual_ab.cow_plan import CowPlan, Use
from updater.images.cow.view import SnapshotView, runs, xor
from updater.images.cow.writer import resume_cow, start_cow

_RUN_SIZE = 2 * MIB
_OVERWRITTEN = len(Use)  # by a later operation


class SnapshotTarget(LabelledTarget):
    """Writes that end inside a block must be continued by the next. The parts stay the caller's."""

    def __init__(self, plan: CowPlan, parts: Parts, label: int = 0) -> None:
        """A label counts the partition's operations, and after those its verity steps."""
        super().__init__(parts.base.name, parts.base.size, writable=True)
        self._plan, self._parts, self._block_size = plan, parts, plan.options.block_size
        if label:
            self._writer = resume_cow(parts.store, plan.options, label)
        else:
            self._writer = start_cow(parts.store, plan.options, plan.max_operations, plan.sequence)
        self._writes_left = plan.writes_after(label)
        self._run, self._run_start = bytearray(), 0
        self._view: SnapshotView | None = None
        self._unseen = np.zeros(len(plan.uses), bool)  # written since the view was made

    def label(self, label: int) -> None:
        self._store_run()
        self._writer.label(label)

    def finish(self) -> int:
        self._store_run()
        return self._writer.finish()

    def _read(self, offset: int, length: int) -> bytes:
        self._store_run()
        blocks = slice(offset // self._block_size, -(-(offset + length) // self._block_size))
        if self._view is None or self._unseen[blocks].any():
            parts, self._view = self._parts, None
            cow = self._writer.so_far()
            self._view = SnapshotView(self.name, self.size, cow, parts.source, parts.base)
            self._unseen[:] = False
        return self._view.read(offset, length)

    def _write(self, offset: int, data: Buffer) -> None:
        self.received += len(data)
        if offset != self._run_start + len(self._run):
            self._store_run()
            self._run_start = offset
        rest = memoryview(data)
        while rest:
            room = _RUN_SIZE - len(self._run)
            self._run += rest[:room]
            rest = rest[room:]
            if len(self._run) == _RUN_SIZE:
                self._store_run()

    def _store_run(self) -> None:
        if not self._run:
            return
        size, data = self._block_size, memoryview(self._run)
        assert len(data) % size == self._run_start % size == 0
        first = self._run_start // size
        blocks = slice(first, first + len(data) // size)
        self._run, self._run_start = bytearray(), self._run_start + len(data)
        self._writes_left[blocks] -= 1
        self._unseen[blocks] = True
        uses = np.where(self._writes_left[blocks], _OVERWRITTEN, self._plan.uses[blocks])
        sources = self._plan.sources[blocks]
        jumps = (uses[1:] != Use.STORE) & (np.diff(sources) != size)
        for start, end in runs((uses[1:] != uses[:-1]) | jumps):
            new = data[start * size : end * size]
            if uses[start] == Use.STORE:
                self._writer.replace(first + start, new)
            elif uses[start] != _OVERWRITTEN:
                self._derive(Use(uses[start]), first + start, int(sources[start]), bytes(new))

    def _derive(self, use: Use, first: int, source: int, new: bytes) -> None:
        size, old = self._block_size, self._parts.source.read(source, len(new))
        if use is Use.XOR:
            self._writer.xor(first, source, xor(new, old))
            return
        is_same = new == old
        for at in range(0, len(new), size) if use is Use.COPY or not is_same else ():
            block, here = first + at // size, slice(at, at + size)
            if is_same or new[here] == old[here]:
                if use is Use.COPY:
                    self._writer.copy(block, (source + at) // size)
            elif use is Use.COPY:
                self._writer.xor(block, source + at, xor(new[here], old[here]))
            else:
                self._writer.replace(block, new[here])
