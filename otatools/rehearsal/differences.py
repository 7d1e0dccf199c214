"""How one snapshot differs from another, in words."""

import itertools
from collections.abc import Iterator
from dataclasses import fields

from otatools.block_digests import differing_blocks
from otatools.snapshot import Files, Snapshot
from updater.block.ranges import BlockSet, Ranges
from updater.device.files import FileInfo

MAX_DIFFERENCES = 20


def differences(found: Snapshot, wanted: Snapshot) -> list[str]:
    partitions = sorted(found.files.keys() | wanted.files.keys())
    in_each = (_in_partition(found, wanted, name) for name in partitions)
    return _first_few(itertools.chain(*in_each, _in_settings(found, wanted)))


def differences_in_slot(found: Snapshot, wanted: Snapshot, slot: str) -> list[str]:
    partitions = sorted(name for name in wanted.files if name.endswith(f"_{slot}"))
    return _first_few(itertools.chain(*(_in_partition(found, wanted, name) for name in partitions)))


def _first_few(lines: Iterator[str]) -> list[str]:
    first = list(itertools.islice(lines, MAX_DIFFERENCES))
    rest = sum(1 for _ in lines)
    return [*first, f"and {rest} more"] if rest else first


def _in_settings(found: Snapshot, wanted: Snapshot) -> Iterator[str]:
    if found.slot != wanted.slot:
        yield f"slot {found.slot} runs, not slot {wanted.slot}"
    for name in dict.fromkeys([*wanted.settings, *found.settings]):
        one, other = found.settings.get(name), wanted.settings.get(name)
        if one != other:
            yield f"{name} is {_shown(one)}, not {_shown(other)}"


def _in_partition(found: Snapshot, wanted: Snapshot, name: str) -> Iterator[str]:
    if name not in found.files:
        yield f"partition {name} is missing"
    elif name in wanted.files:
        yield from _in_files(found.files[name], wanted.files[name])
        numbers = differing_blocks(found.blocks.get(name, {}), wanted.blocks.get(name, {}))
        if blocks := Ranges(BlockSet((number, number + 1) for number in numbers)):
            yield f"partition {name} differs in {blocks.describe()}"


def _in_files(found: Files, wanted: Files) -> Iterator[str]:
    for path in sorted(found.keys() | wanted.keys()) if found != wanted else ():
        if path not in found:
            yield f"{path} is missing"
        elif path not in wanted:
            yield f"{path} is left over"
        elif found[path] != wanted[path]:
            details = list(_in_attributes(found[path][0], wanted[path][0]))
            yield f"{path} has {'; '.join(details) or 'other contents'}"


def _in_attributes(found: FileInfo, wanted: FileInfo) -> Iterator[str]:
    for attribute in fields(FileInfo):
        one, other = getattr(found, attribute.name), getattr(wanted, attribute.name)
        form = {"mode": "04o", "capabilities": "#x"}.get(attribute.name, "")
        if one != other:
            yield f"{attribute.name} {one:{form}}, not {other:{form}}"


def _shown(value: object) -> str:
    return "unset" if value is None else f'"{value}"' if isinstance(value, str) else str(value)
