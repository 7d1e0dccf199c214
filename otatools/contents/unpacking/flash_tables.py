"""The files that tell a vendor's flash tool which file goes to which partition.

They are fastboot scripts, Motorola's flashfile.xml, MediaTek's scatter file and Qualcomm's
rawprogram.xml. They are only searched: none is run, and no XML entity is expanded.
"""

import posixpath
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from otatools.contents.unpacking.members import Member, joined_member
from otatools.contents.unpacking.views import JoinedView, Part, PlainView
from updater.base.sizes import MIB
from updater.base.textfile import decode_lines
from updater.errors import PackageError

MAX_TABLE_SIZE = MIB
MAX_TABLES = 64

# Qualcomm's BLANK and WIPE tables erase a phone, with files of zeros.
_TABLE = re.compile(
    r"(?:.*/)?(?:flash[-_]all\.(?:sh|bat)|flashfile\.xml|rawprogram(?!.*(?:blank|wipe))[^/]*\.xml"
    r"|[^/]*scatter[^/]*\.txt)",
    re.IGNORECASE,
)
_FASTBOOT = re.compile(r"\bflash[ \t]+([\w-]+)[ \t]+(?:`[^`\n]{0,99}`)?([^|&;<>\n]{1,300})")
_SCATTER = re.compile(r"partition_name: *(\S{1,99})\s+file_name: *(\S{1,300})")
_ELEMENT = re.compile(r"<(?:step|program)\b([^<>]*)>")
_ATTRIBUTE = re.compile(r'\b(\w{1,40})="([^"]*)"')
_PLACED_PIECE = re.compile(r".+_[0-9]+\.(?:img|unsparse)")
_NUMBER = re.compile(r"[0-9]{1,15}")


class Flashed(NamedTuple):
    file: str
    partition: str
    offset: int | None = None  # on the disk, where Qualcomm's table gives it


def read_tables(members: Mapping[str, Member]) -> list[list[Flashed]]:
    """A table that cannot be read says nothing, and files then go by their own names."""
    tables = [one for one in members.values() if _TABLE.fullmatch(one.name) and not one.obstacle]
    by_base = {posixpath.basename(name): name for name in reversed(list(members))}
    found = []
    for table in tables[:MAX_TABLES]:
        with suppress(PackageError):
            text = "\n".join(decode_lines(table.source.read(0, MAX_TABLE_SIZE)))
            folder, rows = posixpath.dirname(table.name), []
            for row in _rows(text):
                beside = posixpath.join(folder, row.file)
                name = beside if beside in members else by_base.get(row.file, beside)
                rows.append(row._replace(file=name))
            found.append(rows)
    return found


def join_placed(members: Mapping[str, Member], tables: list[list[Flashed]]) -> dict[str, Member]:
    """Joins system_1.img, system_2.img and so on, which are the parts of an image with data."""
    joined = dict(members)
    for rows in tables:
        groups: dict[str, dict[str, int]] = {}
        for file, partition, offset in rows:
            if offset is not None and _PLACED_PIECE.fullmatch(file):
                groups.setdefault(partition, {})[file] = offset
        for partition, offsets in groups.items():
            name = posixpath.join(posixpath.dirname(min(offsets)), f"{partition}.img")
            present = [joined[file] for file in offsets if file in joined]
            if len(offsets) > 1 and present and name not in joined:
                joined = {key: one for key, one in joined.items() if key not in offsets}
                joined[name] = _placed(name, present, offsets)
    return joined


def _placed(name: str, pieces: list[Member], offsets: Mapping[str, int]) -> Member:
    start, problem = min(offsets.values()), ""
    parts = [
        Part(offsets[one.name] - start, one.source.size, PlainView(one.source, one.label))
        for one in sorted(pieces, key=lambda one: offsets[one.name])
    ]
    if missing := offsets.keys() - {one.name for one in pieces}:
        problem = f"{min(missing)} is missing"
    elif any(one.offset + one.length > after.offset for one, after in pairwise(parts)):
        problem = "its pieces overlap where rawprogram.xml puts them"
    view = JoinedView(parts, parts[-1].offset + parts[-1].length)
    return replace(joined_member(name, pieces, view, problem), omits_zeros=True)


def _rows(text: str) -> Iterator[Flashed]:
    for partition, argument in _FASTBOOT.findall(text):
        file = re.split(r"[/\\]", argument.strip().strip("\"'"))[-1]
        yield Flashed(file, partition.removesuffix("_ab"))  # Xiaomi's name for both slots
    for partition, file in _SCATTER.findall(text):
        yield Flashed(file, partition)
    for element in _ELEMENT.findall(text):
        values = dict(_ATTRIBUTE.findall(element))
        if partition := values.get("partition") or values.get("label"):
            numbers = values.get("start_sector", ""), values.get("SECTOR_SIZE_IN_BYTES", "512")
            is_placed = all(map(_NUMBER.fullmatch, numbers))
            offset = int(numbers[0]) * int(numbers[1]) if is_placed else None
            yield Flashed(values.get("filename", ""), partition, offset)
