"""Writes a COW into its base, in batches, so that a power cut loses nothing.

The count of merged operations in the header advances only after a batch has lasted. Most batches
can simply be made again. One that overwrites its own sources cannot, so it is saved in the scratch
area first, and after a cut it is taken from there.
"""

from collections.abc import Iterator

import numpy as np

from updater.base.block_device import BlockDevice, Buffer
from updater.base.sizes import MIB
from updater.images.cow import scratch
from updater.images.cow.order import overwrites_own_sources
from updater.images.cow.reader import Array, Cow
from updater.images.cow.view import check_fit, make_units, write_units

_HELD_SIZE = 2 * MIB
_BATCH_SIZE = 32 * MIB  # of replaces and zeros


def merge(cow: Cow, store: BlockDevice, source: BlockDevice, base: BlockDevice) -> Iterator[float]:
    """`store` holds the COW. Yields the fraction done after each batch, where it may be stopped."""
    check_fit(cow, source.size, base.size)
    header, order = cow.header, cow.merge_order
    done, ordered = header.merged, int(cow.reads_source.sum())
    saved = scratch.saved_blocks(cow)
    store.sync()  # a killed merge may have left what was just read unsynced
    while done < len(order):
        if saved:
            rows = _rows(cow, order[done:][: len(saved)])
            units: list[Buffer] = [saved.pop(block) for block in rows["block"].tolist()]
            write_units(base, header.block_size, rows, units)
        elif done < ordered:
            most = scratch.capacity(header) or _HELD_SIZE // header.block_size
            rows = _rows(cow, order[done:ordered][:most])
            _merge_copies(cow, store, rows, source, base)
        else:
            rows = _rows(cow, order[done:][: _BATCH_SIZE // header.block_size])
            _merge_replaces(cow, rows, source, base)
        done += len(rows)
        base.sync()
        scratch.mark_merged(store, header, done)
        store.sync()
        yield done / len(order)


def _merge_copies(
    cow: Cow, store: BlockDevice, rows: Array, source: BlockDevice, base: BlockDevice
) -> None:
    header, units = cow.header, make_units(cow, rows, source)
    at_risk = overwrites_own_sources(rows["block"], rows["source"], header.block_size)
    if at_risk and scratch.capacity(header):
        scratch.save(store, header, rows["block"].tolist(), units)
        store.sync()
        scratch.mark_filled(store, header)
        store.sync()
    write_units(base, header.block_size, rows, units)


def _merge_replaces(cow: Cow, rows: Array, source: BlockDevice, base: BlockDevice) -> None:
    size = cow.header.block_size
    parts = np.cumsum(rows["blocks"], dtype=np.int64) * size // _HELD_SIZE
    for part in np.split(rows, np.flatnonzero(np.diff(parts)) + 1):
        write_units(base, size, part, make_units(cow, part, source))


def _rows(cow: Cow, numbers: Array) -> Array:
    return cow.rows[numbers[np.argsort(cow.rows["block"][numbers])]]
