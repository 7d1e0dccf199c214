"""Reads and sets the marks that snapshots leave in super's tables.

The new slot's partitions lie on the old slot's extents and are marked as updated; a snapshot
counts only while that mark is there, so flashing super cancels it. A slot whose extents have gone
to the other keeps its partitions' names, empty and marked as disabled.
"""

from dataclasses import replace

from updater.images.super.metadata import Attribute, Metadata

COW_GROUP = "cow"
COW_SUFFIX = "-cow"


def has_updated(table: Metadata) -> bool:
    return any(Attribute.UPDATED in each.attributes for each in table.partitions.values())


def is_given_up(table: Metadata, slot: str) -> bool:
    own = [each for name, each in table.partitions.items() if name.endswith(f"_{slot}")]
    return bool(own) and all(Attribute.DISABLED in each.attributes for each in own)


def without_snapshots(table: Metadata) -> Metadata:
    partitions = {
        name: replace(each, attributes=each.attributes & ~Attribute.UPDATED)
        for name, each in table.partitions.items()
        if each.group != COW_GROUP
    }
    groups = {name: limit for name, limit in table.groups.items() if name != COW_GROUP}
    return replace(table, groups=groups, partitions=partitions)


def given_up(table: Metadata, slot: str) -> Metadata:
    table = without_snapshots(table)
    emptied = {
        name: replace(each, attributes=each.attributes | Attribute.DISABLED, extents=())
        for name, each in table.partitions.items()
        if name.endswith(f"_{slot}")
    }
    return replace(table, partitions={**table.partitions, **emptied})
