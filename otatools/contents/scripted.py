"""The contents of a package that an update-binary installs: block OTAs and flashable zips."""

from functools import partial

from otatools.contents.block_image import write_block_image
from otatools.contents.contents import Contents, Fact, Image, without_empty
from otatools.contents.partitions import PackagePlan, WrittenPartition
from otatools.contents.patched_image import write_patched_image
from otatools.contents.script_outline import ScriptOutline
from updater.base.elf import elf_architecture
from updater.device.files import is_below
from updater.images.super.outline import outline_after
from updater.package.archive import Archive
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind
from updater.package.layout import UPDATE_BINARY
from updater.package.metadata import read_metadata

_DESCRIPTIONS = {
    "block": "block OTA",
    "file": "file-based package",
    "script": "zip with a shell installer",
}


def scripted_contents(archive: Archive, plan: PackagePlan) -> Contents:
    """Says all but the images, which `built_image` and the package's own files give."""
    metadata = read_metadata(archive)
    header = archive.head(UPDATE_BINARY, HEADER_SIZE) if UPDATE_BINARY in archive else b""
    kind = _kind(plan, header)
    patches = plan.script.patched_files or any(one.needs_source for one in plan.partitions)
    is_incremental = bool(patches) or "pre-build" in metadata
    removed = {one.partition for one in plan.operations if one.verb == "remove"}
    return Contents(
        kind,
        ("incremental " if is_incremental else "full " * (kind == "block")) + _DESCRIPTIONS[kind],
        metadata,
        (),
        is_incremental,
        kind == "file" and _installs_files(plan.script),
        frozenset(removed - outline_after(plan.operations).sizes.keys()),
        without_empty(_needs(plan)),
        without_empty({"updater": _describe_updater(archive, header), **_details(plan)}),
        [*plan.notes, *_left_out(kind, plan.script)],
    )


def _kind(plan: PackagePlan, header: bytes) -> str:
    if any(partition.transfer_list for partition in plan.partitions):
        return "block"
    return "script" if updater_kind(header) is UpdaterKind.SCRIPT else "file"


def built_image(archive: Archive, partition: WrittenPartition) -> Image:
    """Describes an image that a transfer list or a patch makes."""
    write, plan = partition.write, partition.transfer_list
    if plan:
        method = f"transfer list v{plan.version}, {len(plan.commands)} commands"
        size = partition.logical_size or (None if partition.needs_source else partition.least_size)
    else:
        assert write.target is not None
        method, size = f"patch {write.entry}", write.target.size
    return Image(
        partition.name,
        size,
        method,
        partition.needs_source,
        partial(write_block_image if plan else write_patched_image, archive, partition),
        may_use_source=plan is not None and "pre-build" in read_metadata(archive),
    )


def vendor_arguments(script: ScriptOutline) -> dict[str, str]:
    """Gives the function that each constant is handed to, of those that only a vendor has."""
    return {
        text.removeprefix("PACKAGE:"): function
        for function in _vendor_functions(script)
        for text in sorted(script.arguments[function])
    }


def _vendor_functions(script: ScriptOutline) -> list[str]:
    from updater.functions.registry import all_functions

    return sorted(script.arguments.keys() - all_functions().keys()) if script.arguments else []


def _needs(plan: PackagePlan) -> dict[str, Fact]:
    script = plan.script
    return {
        "properties": {name: " or ".join(seen) for name, seen in script.properties.items() if seen},
        "cache_bytes": script.cache_space,
        "dynamic_partitions": bool(plan.operations) or any(p.is_logical for p in plan.partitions),
        "vendor_functions": _vendor_functions(script),
    }


def _details(plan: PackagePlan) -> dict[str, Fact]:
    script = plan.script
    return {
        "layout_changes": [operation.text for operation in plan.operations],
        "mounts": script.mounts,
        "formats": list(dict.fromkeys(script.formats)),
        "extracts_to": list(script.extracted),
        "patched_files": len(script.patched_files),
        "runs": list(dict.fromkeys(script.programs)),
    }


def _installs_files(script: ScriptOutline) -> bool:
    lasting = [path for path in script.extracted if not is_below(path, "/tmp")]
    return bool(script.patched_files or lasting)


def _left_out(kind: str, script: ScriptOutline) -> list[str]:
    if kind == "file" and _installs_files(script):
        return [
            "it is file-based, so its files are in no image: `unzip` gives them, or "
            "`recovery install` on a virtual device and then `recovery pull`"
        ]
    if kind == "script":
        return ["its update-binary is a shell script, and only running that shows what it writes"]
    if kind == "block" and (script.programs or script.extracted or script.patched_files):
        return ["the script also copies files or runs programs, which the images do not show"]
    return []


def _describe_updater(archive: Archive, header: bytes) -> str:
    match updater_kind(header):
        case UpdaterKind.LAUNCHER:
            return "edify, with recovery's built-in updater"
        case UpdaterKind.COMPILED:
            return f"edify, compiled for {elf_architecture(header) or 'an unknown CPU'}"
        case UpdaterKind.SCRIPT:
            return "shell script"
        case UpdaterKind.UNKNOWN:
            return "not a program" if UPDATE_BINARY in archive else "missing"
