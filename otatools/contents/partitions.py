"""Which partitions a non-A/B package writes, from which entries, how large, and needing what.

The script says so where it can be read. A ROM whose script is broken, a dummy or a shell script
still has NAME.transfer.list beside NAME.new.dat, and its images at the top of the zip.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from edify.errors import EdifyError
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.text import to_bytes
from otatools.contents.rom_data import new_data_entry
from otatools.contents.script_outline import (
    Method,
    RangeCheck,
    ScriptOutline,
    Write,
    outline_script,
)
from otatools.contents.unpacking.names import TRANSFER_LIST
from updater.base.block_device import MAPPER
from updater.base.textfile import decode_lines
from updater.block.commands import TransferList
from updater.block.transfer_list import MAX_LIST_SIZE, parse_transfer_list
from updater.errors import PackageError
from updater.images.super.op_list import MAX_OP_LIST_SIZE, OP_LIST_NAME, OpListStep, parse_op_list
from updater.images.super.outline import Outline, outline_after
from updater.package.archive import Archive
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT
from updater.package.metadata import read_metadata

MAX_PARTITIONS = 256

_NAMED = re.compile(r"(?:/dev/block/(?:(?:.+/)?by-name|mapper)/)?([^/]+)")


@dataclass(frozen=True)
class WrittenPartition:
    name: str  # of its image, such as "system", even where the device says APP or mmcblk0p9
    write: Write
    least_size: int  # what the write needs of the partition, in bytes
    needs_source: bool
    logical_size: int | None = None  # afterwards, if an op list gives it
    transfer_list: TransferList | None = None
    checks: tuple[RangeCheck, ...] = ()

    @property
    def is_logical(self) -> bool:
        return self.logical_size is not None or self.write.location.startswith(MAPPER)


@dataclass
class PackagePlan:
    script: ScriptOutline
    operations: list[OpListStep]  # of the op lists, in order
    partitions: list[WrittenPartition] = field(default_factory=list)
    variants: list[WrittenPartition] = field(default_factory=list)  # for the same partitions
    notes: list[str] = field(default_factory=list)  # what could not be read, or was left out


def plan_package(archive: Archive, with_variants: bool = False) -> PackagePlan:
    """Raises PackageError for a malformed transfer list or op list."""
    notes: list[str] = []
    script = _read_script(archive, notes)
    op_lists = [name for name in script.op_lists or [OP_LIST_NAME] if name in archive]
    operations = [
        operation
        for name in dict.fromkeys(op_lists)
        for operation in parse_op_list(_plain_text(archive, name, MAX_OP_LIST_SIZE))
    ]
    chosen = _one_write_each(archive, script.writes, notes)
    unscripted = list(_unscripted_writes(archive, script))
    for write in unscripted:
        chosen.setdefault(image_name(write), write)
    others = {one.entry: one for one in script.writes + unscripted if with_variants}
    for entry in others.keys() - archive.entries.keys() | {one.entry for one in chosen.values()}:
        others.pop(entry, None)
    if (count := len(chosen) + len(others)) > MAX_PARTITIONS:
        raise PackageError(f"it writes {count} partitions; the limit is {MAX_PARTITIONS}")
    layout = outline_after(operations)
    partitions = [_describe(archive, name, write, script, layout) for name, write in chosen.items()]
    variants = [_describe(archive, image_name(one), one, script, layout) for one in others.values()]
    return PackagePlan(script, operations, partitions, variants, notes)


def partition_name(location: str) -> str | None:
    """Finds the name in a path, unless it is just a number, as in /dev/block/mmcblk0p5."""
    match = _NAMED.fullmatch(location)
    return match[1] if match else None


def image_name(write: Write) -> str:
    name, stem = partition_name(write.location), _stem(write.entry)
    if name is None:
        return stem
    is_plain = write.entry.endswith((TRANSFER_LIST, ".img", ".img.p"))
    return stem if is_plain and not name.islower() else name


def _stem(entry: str) -> str:
    name = posixpath.basename(entry).removesuffix(TRANSFER_LIST).removesuffix(".p")
    return posixpath.splitext(name)[0]


def _plain_text(archive: Archive, name: str, limit: int) -> bytes:
    """Drops the CRLF or BOM that a phone would refuse, since there is no phone here."""
    data = archive.read(name, limit)
    is_plain = data.isascii() and b"\r" not in data and b"\0" not in data
    return data if is_plain else to_bytes("\n".join(decode_lines(data)))


def _read_script(archive: Archive, notes: list[str]) -> ScriptOutline:
    if UPDATER_SCRIPT not in archive:
        return ScriptOutline()
    source = _plain_text(archive, UPDATER_SCRIPT, MAX_SCRIPT_SIZE)
    if all(line.lstrip()[:1] in b"#" for line in source.splitlines()):  # a dummy
        return ScriptOutline()
    try:
        return outline_script(parse(source, "updater-script"))
    except EdifyError:
        notes.append("the updater-script is not valid edify, so entries are taken by their names")
        return ScriptOutline()


def _one_write_each(archive: Archive, writes: list[Write], notes: list[str]) -> dict[str, Write]:
    """Picks each partition's last write from an entry of its name, or else its last write."""
    by_name: dict[str, list[Write]] = {}
    for write in writes:
        if write.entry in archive:
            by_name.setdefault(image_name(write), []).append(write)
        else:
            notes.append(f"line {write.line} of the script needs {write.entry}, which is missing")
    chosen = {}
    for name, rivals in by_name.items():
        best = chosen[name] = max(rivals, key=lambda one: (_stem(one.entry) == name, one.line))
        if others := sorted({one.entry for one in rivals} - {best.entry}):
            notes.append(
                f"{name} is from {best.entry}; the script may also write {', '.join(others)}"
            )
    return chosen


def _unscripted_writes(archive: Archive, script: ScriptOutline) -> Iterator[Write]:
    used = {write.entry for write in script.writes}
    unused = [name for name in archive.entries if name not in used and "__MACOSX/" not in name]
    has_lists = False
    for entry in unused:
        base = entry.removesuffix(TRANSFER_LIST)
        if base != entry and (found := new_data_entry(archive, f"{base}.new.dat.br")):
            has_lists = True
            yield Write(0, _stem(entry), Method.BLOCKS, entry, found, f"{base}.patch.dat")
    if has_lists or (not script.writes and (UPDATE_BINARY in archive or UPDATER_SCRIPT in archive)):
        for entry in unused:
            if entry.endswith(".img") and "/" not in entry and "super_empty" not in entry:
                yield Write(0, _stem(entry), Method.IMAGE, entry)


def _describe(
    archive: Archive, name: str, write: Write, script: ScriptOutline, layout: Outline
) -> WrittenPartition:
    logical_size = layout.sizes.get(partition_name(write.location) or name)
    if write.target:
        sizes = [write.target.size, *(patch.source.size for patch in write.patches)]
        return WrittenPartition(name, write, max(sizes), True, logical_size)
    if write.method is Method.IMAGE:
        return WrittenPartition(name, write, archive.entry(write.entry).size, False, logical_size)
    try:
        plan = parse_transfer_list(_plain_text(archive, write.entry, MAX_LIST_SIZE))
    except PackageError as error:
        raise PackageError(f"{write.entry}: {error}") from None
    checks = tuple(check for check in script.range_checks if check.location == write.location)
    size = max(plan.target_reach, plan.source_reach)
    # An incremental leaves out the blocks that stay, so its list may have only new ones.
    needs_source = (
        plan.is_incremental
        or any(not check.of_target for check in checks)
        or ("pre-build" in read_metadata(archive) and not plan.is_gapless)
    )
    return WrittenPartition(name, write, size, needs_source, logical_size, plan, checks)
