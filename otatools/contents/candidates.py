"""Sorts the files of one archive or folder, by their names and by what its scripts say of them."""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

from otatools.contents.contents import Contents, Image, LeftOut
from otatools.contents.unpacking.flash_tables import join_placed, read_tables
from otatools.contents.unpacking.member_archive import MemberArchive
from otatools.contents.unpacking.members import Member
from otatools.contents.unpacking.names import (
    TRANSFER_LIST,
    image_stem,
    is_image_name,
    is_never_image,
    uncompressed_name,
    without_slot,
)
from otatools.contents.unpacking.pieces import join_pieces, mark_missing, other_regions, piece_of
from otatools.contents.unpacking.streams import Reading
from updater.package.kind import is_ab
from updater.package.layout import PAYLOAD, UPDATE_BINARY, UPDATER_SCRIPT
from updater.package.metadata import read_metadata

_TARGET_FILES = "META/misc_info.txt"
_TREES = re.compile(
    r"(?:system(?:_ext|_dlkm|_other)?|vendor(?:_dlkm|_boot)?|product|odm(?:_dlkm)?|data|root"
    r"|recovery|boot|init_boot|ota|meta|meta-inf|sdcard)/",
    re.IGNORECASE,
)
_PARTS = {
    ".new.dat": "it has no transfer list",
    TRANSFER_LIST: "it has no new.dat",
    ".img.p": "it is a patch that no known call applies",
    ".img.enc": "it is encrypted",
}


@dataclass(frozen=True)
class Candidate:
    """This is a file that may be an image, or hold some."""

    member: Member
    name: str  # of its image, if it is one
    partitions: tuple[str, ...] = ()  # that a script or table gives it
    is_image: bool = False  # whatever it holds
    is_scripted: bool = False  # the updater-script flashes it, and has named it
    function: str = ""  # the vendor's, that it is handed to
    on_request: str = ""

    @classmethod
    def of(cls, member: Member) -> "Candidate":
        return cls(member, image_stem(member.name), is_image=is_image_name(member.name))

    @property
    def aliases(self) -> tuple[str, ...]:
        member = self.member
        files = member.label, member.name, *(piece.name for piece in member.pieces)
        bases = [posixpath.basename(file) for file in files]
        return *files, *bases, image_stem(member.name), *self.partitions


@dataclass
class Sorted:
    members: dict[str, Member]  # with pieces joined
    package: Contents | None = None  # that the files are, if they are one
    found: list[Image | Candidate | LeftOut] = field(default_factory=list)  # the surest first
    absent: dict[str, str] = field(default_factory=dict)  # what a table names, by partition


def sort_members(reading: Reading, label: str, listed: list[Member]) -> Sorted:
    members = {one.name: one for one in listed if not _is_litter(one.name)}
    root = _package_root(members)
    members = _seen_from(root, members)
    tables = read_tables(members)
    regions = list(other_regions(reading, members))
    result = Sorted(join_pieces(reading, join_placed(members, tables)))
    mark_missing(result.members, (row.file for rows in tables for row in rows))
    archive = MemberArchive(label, result.members)
    used: set[str] = set()
    functions: dict[str, str] = {}
    if is_ab(archive, read_metadata(archive)):
        result.package, used = _ab_contents(archive), {PAYLOAD}
    elif UPDATE_BINARY in archive or UPDATER_SCRIPT in archive or _has_lists(archive):
        used, functions = _add_scripted(archive, result)
    used |= {piece.name for region in regions for piece in region.pieces}
    flashed: dict[str, list[str]] = {}
    for file, partition, _ in chain.from_iterable(tables):
        flashed.setdefault(file, []).append(partition)
    has_trees = result.package is not None or _TARGET_FILES in archive
    for member in sorted(result.members.values(), key=lambda one: one.name.count("/")):
        if member.name not in used:
            partitions, function = flashed.get(member.name, ()), functions.get(member.name, "")
            result.found += _loose(member, tuple(partitions), function, has_trees)
    for file, (partition, *_) in flashed.items():
        if file not in members and is_image_name(file) and not re.search(r"[$%]", file):
            result.absent.setdefault(without_slot(partition), file)
    reason = "it is the super of another region"
    result.found += (replace(Candidate.of(one), on_request=reason) for one in regions)
    return result


def _is_litter(name: str) -> bool:
    return "__MACOSX/" in name or posixpath.basename(name).startswith("._")


def _package_root(members: dict[str, Member]) -> str:
    """People zip the folder of a package, where they should zip what is in it."""
    roots = [
        name.removesuffix(mark)
        for name in members
        for mark in (UPDATE_BINARY, UPDATER_SCRIPT, PAYLOAD, _TARGET_FILES)
        if f"/{name}".endswith(f"/{mark}")
    ]
    return min(roots, key=len, default="")


def _seen_from(root: str, members: dict[str, Member]) -> dict[str, Member]:
    if not root:
        return members
    moved = (
        replace(one, name=name.removeprefix(root) if name.startswith(root) else f"../{name}")
        for name, one in members.items()
    )
    return {member.name: member for member in moved}


def _has_lists(archive: MemberArchive) -> bool:
    return any(name.endswith(TRANSFER_LIST) for name in archive.members)


def _ab_contents(archive: MemberArchive) -> Contents:
    from otatools.contents.payload import payload_contents
    from updater.package.payload.locate import payload_in_zip

    return payload_contents(payload_in_zip(archive))


def _add_scripted(archive: MemberArchive, result: Sorted) -> tuple[set[str], dict[str, str]]:
    """Returns the entries that it has accounted for, and the vendor function of others."""
    from otatools.contents.partitions import plan_package
    from otatools.contents.rom_data import new_data_entry, obstacle_of
    from otatools.contents.script_outline import Method
    from otatools.contents.scripted import built_image, scripted_contents, vendor_arguments

    plan, used = plan_package(archive, with_variants=True), set()
    functions = vendor_arguments(plan.script)
    mark_missing(result.members, functions)
    if plan.partitions or UPDATE_BINARY in archive or UPDATER_SCRIPT in archive:
        result.package = scripted_contents(archive, plan)
    for partition in *plan.partitions, *plan.variants:
        write, name = partition.write, partition.name
        member, new_data = result.members[write.entry], new_data_entry(archive, write.new_data)
        used |= {write.entry, new_data or "", *(patch.entry for patch in write.patches)}
        if write.method is Method.IMAGE:
            result.found.append(Candidate(member, name, (name,), is_image=True, is_scripted=True))
        elif new_data and (obstacle := obstacle_of(result.members[new_data])):
            result.found.append(LeftOut(name, result.members[new_data].label, obstacle))
        else:
            entries = write.entry.removesuffix(TRANSFER_LIST), write.entry, new_data or write.entry
            aliases = *map(posixpath.basename, entries), *entries
            checksums = result.members[new_data].checksums if new_data else ()
            image = built_image(archive, partition)
            result.found.append(replace(image, aliases=aliases, checksums=checksums))
    files = filter(plan.script.is_system_file, result.members)
    used |= {name for name in files if not uncompressed_name(name).endswith(".img")}
    return used, functions


def _loose(
    member: Member, partitions: tuple[str, ...], function: str, has_trees: bool
) -> Iterator[Candidate | LeftOut]:
    candidate, plain = Candidate.of(member), uncompressed_name(member.name)
    if piece := piece_of(member.name):
        yield LeftOut(candidate.name, member.label, f"it is a spare piece of {piece[0]}")
    elif suffix := next(filter(plain.endswith, _PARTS), None):
        name = posixpath.basename(plain).removesuffix(suffix)
        yield LeftOut(name, member.label, _PARTS[suffix])
    elif partitions or function:
        is_named = plain.lower().endswith(".img") or not partitions
        name = candidate.name if is_named else without_slot(partitions[0])
        is_image = candidate.is_image or not is_never_image(member.name)
        yield Candidate(member, name, partitions, is_image, function=function)
    elif not (has_trees and _TREES.match(member.name)):
        yield from [] if is_never_image(member.name) else [candidate]
    elif plain.endswith(".img"):
        is_installed = not member.name.startswith(("META-INF/", "boot/", "recovery/"))
        yield replace(candidate, on_request="it is a file of the system" * is_installed)
