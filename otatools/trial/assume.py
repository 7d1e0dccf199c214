"""Works out, from a package alone, a device that it was made for."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from edify.errors import ScriptSyntaxError
from edify.mending import mend
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.syntax import FunctionCall, Script, walk
from otatools.contents.partitions import PackagePlan, plan_package
from otatools.contents.script_outline import ScriptOutline
from otatools.trial import layouts, mentions, partitions, stand_ins
from otatools.trial.assumed import Assumed
from otatools.trial.mentions import Mention
from otatools.trial.properties import solve
from updater.block.advice import source_build
from updater.check.contents import ZipContents
from updater.device.virtual.spec import DeviceSpec
from updater.effects import MAPPER
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.kind import is_ab
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT, layout_problem
from updater.package.metadata import PackageMetadata, read_metadata

_PROPERTY_OF_KEY = {
    "pre-device": "ro.product.device",
    "pre-build": "ro.build.fingerprint",
    "pre-build-incremental": "ro.build.version.incremental",
    "serialno": "ro.serialno",
}
_DEFAULTS = {"ro.build.date.utc": "0", "ro.debuggable": "0"}


def assume(
    archive: Archive,
    properties: Mapping[str, str],
    image_sizes: Mapping[str, int],
    skip_programs: bool = False,
) -> Assumed:
    """`properties` are the user's. `image_sizes` are the source build's, by NAME of NAME.img."""
    if problem := layout_problem(archive):
        raise PackageError(problem)
    metadata, assumed = read_metadata(archive), Assumed()
    if is_ab(archive, metadata):
        is_incremental = layouts.add_slots(assumed, archive, image_sizes)
    else:
        header = ZipContents(archive).head(UPDATE_BINARY, HEADER_SIZE)
        assumed.is_shell_installer = updater_kind(header) is UpdaterKind.SCRIPT
        script = None if assumed.is_shell_installer else _script(archive)
        calls = [n for n in (walk(script.root) if script else ()) if isinstance(n, FunctionCall)]
        plan = _plan(archive) if script else PackagePlan(ScriptOutline(), [])
        by_name = _add_partitions(assumed, archive, plan, calls, image_sizes)
        replaced = _replaced(assumed, by_name)
        assumed.folders = stand_ins.stock_folders(calls, replaced)
        if script:
            values = solve(script, properties, _DEFAULTS)
            assumed.properties = {name.key: text for name, text in values.items() if not name.file}
            known = _from_metadata(metadata) | assumed.properties | dict(properties)
            known = DeviceSpec(properties=known).all_properties()
            reads = stand_ins.files_read(calls, replaced, skip_programs)
            assumed.files = stand_ins.property_files(reads, values, known)
        patched = any(one.is_patched for own in by_name.values() for one in own)
        is_incremental = patched or bool(plan.script.patched_files)
    assumed.properties = _from_metadata(metadata) | assumed.properties | dict(properties)
    if is_incremental or "pre-build" in metadata:
        assumed.needs_build = _needed_build(metadata, assumed)
    return assumed


def _script(archive: Archive) -> Script | None:
    """None for one that the run will refuse anyway."""
    if UPDATER_SCRIPT in archive:
        with suppress(ScriptSyntaxError, PackageError):
            return parse(mend(archive.read(UPDATER_SCRIPT, MAX_SCRIPT_SIZE), "").source, "")
    return None


def _plan(archive: Archive) -> PackagePlan:
    try:
        return plan_package(archive)
    except PackageError:  # a malformed list, which the run will report with its line
        return PackagePlan(ScriptOutline(), [])


def _add_partitions(
    assumed: Assumed,
    archive: Archive,
    plan: PackagePlan,
    calls: Sequence[FunctionCall],
    image_sizes: Mapping[str, int],
) -> dict[str, list[Mention]]:
    found = [one for call in calls for one in mentions.in_call(call)]
    found += [*mentions.written(archive, plan), *mentions.in_shell_scripts(archive)]
    by_name = partitions.name_partitions(found, assumed)
    source_sizes = {assumed.images.get(name, name): size for name, size in image_sizes.items()}
    logical = dict.fromkeys(layouts.logical_names(plan.operations), 0)
    for name, own in by_name.items():
        if name in logical or any(one.location.startswith(MAPPER) for one in own):
            logical[name] = max(source_sizes.get(name, 0), *(one.size for one in own))
    if logical or any(call.name == "update_dynamic_partitions" for call in calls):
        layouts.add_logical(assumed, plan.operations, logical)
    physical = {name: own for name, own in by_name.items() if name not in logical}
    package_size = sum(entry.size for entry in archive.entries.values())
    partitions.add_physical(physical, assumed, source_sizes, package_size)
    partitions.add_usual(assumed, logical)
    return by_name


def _replaced(assumed: Assumed, by_name: Mapping[str, Sequence[Mention]]) -> list[str]:
    return [
        assumed.mount_points.get(name, "/data" if name == "userdata" else f"/{name}")
        for name, own in by_name.items()
        if any(one.is_formatted or one.image for one in own)
    ]


def _from_metadata(metadata: PackageMetadata) -> dict[str, str]:
    choices = {name: metadata.alternatives(key) for key, name in _PROPERTY_OF_KEY.items()}
    return {name: values[0] for name, values in choices.items() if values}


def _needed_build(metadata: PackageMetadata, assumed: Assumed) -> str:
    tested = [values.get("ro.build.fingerprint") for values in assumed.files.values()]
    fingerprint = assumed.properties.get("ro.build.fingerprint") or next(filter(None, tested), None)
    is_only_in_script = fingerprint and "pre-build" not in metadata
    return f"the build {fingerprint}" if is_only_in_script else source_build(metadata)
