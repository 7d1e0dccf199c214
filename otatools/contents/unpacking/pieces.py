"""Joining the files that were split to get under a size limit."""

import csv
import posixpath
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

from otatools.contents.unpacking.compression import SUFFIXES, compression_of
from otatools.contents.unpacking.members import Incomplete, Member, joined_member
from otatools.contents.unpacking.names import is_archive_name, is_image_name, uncompressed_name
from otatools.contents.unpacking.streams import Reading, known_size
from updater.base.sizes import MIB
from updater.base.source import ReadableAt
from updater.base.textfile import decode_lines
from updater.errors import PackageError

MAX_PIECES = 4096

_NUMBERED = (
    re.compile(r"(?P<whole>.+?)(?:\.img)?_sparsechunk\.?(?P<number>\d{1,6})"),  # Motorola
    re.compile(r"(?P<whole>(?:.+/)?super)[._]?(?P<number>\d{1,2})(?:\.[0-9a-f]{8})?\.img"),  # Oppo
    re.compile(r"(?P<whole>.+)\.(?:part)?(?P<number>\d{1,6}|a[a-z])"),  # `split`, by either suffix
)
_REGIONS = "super_map.csv"


def piece_of(name: str) -> tuple[str, int] | None:
    """Gives the name of the whole file and the piece's number, if the name is a piece's."""
    for pattern in _NUMBERED:
        if not (match := pattern.fullmatch(uncompressed_name(name))):
            continue
        whole, number = match["whole"], match["number"]
        if pattern is not _NUMBERED[-1]:
            return f"{whole}.img", int(number)
        is_data = uncompressed_name(whole).endswith((".new.dat", ".patch.dat"))
        if is_data or is_image_name(whole) or is_archive_name(whole):
            return whole, int(number) if number.isdigit() else ord(number[1]) - ord("a")
    return None


def join_pieces(reading: Reading, members: Mapping[str, Member]) -> dict[str, Member]:
    """Puts each whole file in the place of its pieces. Pieces that are spare stay."""
    groups: dict[str, dict[int, Member]] = {}
    for name in sorted(members):
        if piece := piece_of(name):
            groups.setdefault(piece[0], {}).setdefault(piece[1], members[name])
    wholes: dict[str, Member] = {}
    used: set[str] = set()
    for name, numbered in groups.items():
        if first := members.get(name):
            if name.endswith(".dat") and 0 not in numbered:
                numbered[0] = first
            elif first.source.size:  # they are joined already
                continue
            used.add(name)
        if regions := list(_regions(members, name).values()):
            numbered = dict(enumerate(regions[0]))
        pieces = [numbered[number] for number in sorted(numbered)]
        wholes[pieces[0].name] = _whole(reading, name, pieces, _missing(sorted(numbered)))
        used |= {piece.name for piece in pieces}
    kept = (
        wholes.get(name, member)
        for name, member in members.items()
        if name in wholes or name not in used
    )
    return {member.name: member for member in kept}


def mark_missing(members: dict[str, Member], mentioned: Iterable[str]) -> None:
    """Only a script or a flash table can tell that the last piece is missing."""
    present = {piece.name for member in members.values() for piece in member.pieces}
    for name in sorted(set(mentioned) - present - members.keys()):
        if (piece := piece_of(name)) and (whole := members.get(piece[0])) and whole.pieces:
            problem = f"{name}, a piece of {whole.label}, is missing"
            members[whole.name] = replace(whole, source=Incomplete(problem))


def other_regions(reading: Reading, members: Mapping[str, Member]) -> Iterator[Member]:
    """Yields the super of each region after the first, as super-REGION.img."""
    for name in members:
        if posixpath.basename(name) == _REGIONS:
            whole = name.removesuffix(_REGIONS) + "super"
            for region, pieces in list(_regions(members, f"{whole}.img").items())[1:]:
                yield _whole(reading, f"{whole}-{region}.img", pieces, None)


def _regions(members: Mapping[str, Member], whole: str) -> dict[str, list[Member]]:
    """Oppo's table has a row for each region: its number, its name, and the pieces of its super."""
    folder, base = posixpath.split(whole)
    table = members.get(posixpath.join(folder, _REGIONS))
    if base != "super.img" or not table or table.obstacle:
        return {}
    regions: dict[tuple[str, ...], str] = {}
    try:
        for row in csv.reader(decode_lines(table.source.read(0, MIB))):
            names = tuple(posixpath.join(folder, one.strip()) for one in row[2:] if one.strip())
            if names and all(name in members for name in names):
                regions.setdefault(names, row[0].strip())
    except csv.Error as error:
        raise PackageError(f"{table.label} cannot be read: {error}") from None
    return {region: [members[name] for name in names] for names, region in regions.items()}


def _missing(numbers: Sequence[int]) -> int | None:
    """Numbers start at 0 or 1."""
    expected = range(min(numbers[0], 1), numbers[-1])
    return next((one for one, found in zip(expected, numbers, strict=False) if one != found), None)


def _whole(reading: Reading, name: str, pieces: list[Member], missing: int | None) -> Member:
    problem = f"piece {missing} is missing" if missing is not None else ""
    if len(pieces) > MAX_PIECES:
        problem = f"it has {len(pieces)} pieces; the limit is {MAX_PIECES}"
    whole = joined_member(name, pieces, _Concatenation(reading, pieces), problem)
    return replace(whole, pieces=tuple(pieces))


class _Concatenation:
    """Looks at no piece until it is read. One named as compressed is so by itself."""

    def __init__(self, reading: Reading, pieces: Sequence[Member]) -> None:
        self._reading = reading
        self._pieces = pieces

    @cached_property
    def _sources(self) -> list[ReadableAt]:
        return [self._unpacked(piece) for piece in self._pieces]

    @property
    def size(self) -> int:
        return sum(source.size for source in self._sources)

    @property
    def known_size(self) -> int | None:
        return None if None in map(known_size, self._sources) else self.size

    def read(self, offset: int, length: int) -> bytes:
        data = b""
        for source in self._sources:
            data += source.read(offset, length - len(data))
            if len(data) == length:
                break
            offset = max(offset - source.size, 0)
        return data

    def _unpacked(self, piece: Member) -> ReadableAt:
        if piece.name.endswith(SUFFIXES) and (kind := compression_of(piece.head(), piece.name)):
            return piece.unpacked(self._reading, kind).source
        return piece.source
