"""Works out, from a package and what the user has said, a device that it was made for."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

from edify.errors import ScriptSyntaxError
from edify.mending import mend
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.syntax import FunctionCall, Script
from otatools.contents.partitions import PackagePlan, plan_package
from otatools.contents.script_outline import ScriptOutline
from otatools.phones.phone import Phone
from otatools.phones.properties import OF_THE_MODEL, overridden
from otatools.phones.stock import BESIDE_SYSTEM
from otatools.trial import choice, layouts, mentions, partitions, phone_layout, stand_ins
from otatools.trial.assumed import Assumed
from otatools.trial.choice import Choice
from otatools.trial.mentions import Mention
from otatools.trial.properties import Values, put_in_values, solve
from otatools.trial.survey import Survey, survey
from updater.base.block_device import MAPPER
from updater.block.advice import source_build
from updater.device.fstab import SYSTEM
from updater.errors import PackageError
from updater.functions.absent import AROMA_FOLDERS
from updater.package.archive import Archive
from updater.package.bundled import AROMA_CONFIG, is_aroma
from updater.package.kind import is_ab
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT, layout_problem
from updater.package.metadata import PackageMetadata, read_metadata
from updater.releases import RecoveryBuild, release_of

_PROPERTY_OF_KEY = {
    "pre-device": "ro.product.device",
    "pre-build": "ro.build.fingerprint",
    "pre-build-incremental": "ro.build.version.incremental",
    "serialno": "ro.serialno",
}


@dataclass(frozen=True)
class Given:
    """Holds what the user has said, and what the source build holds."""

    properties: Mapping[str, str] = field(default_factory=dict)
    source_properties: Mapping[str, str] = field(default_factory=dict)
    image_sizes: Mapping[str, int] = field(default_factory=dict)  # by the NAME of NAME.img
    system_as_root: bool | None = None  # if the source decides that
    recovery: RecoveryBuild = field(default_factory=RecoveryBuild)
    phone: Phone | None = None
    skip_programs: bool = False

    @property
    def all_properties(self) -> dict[str, str]:
        return overridden(self.source_properties, self.properties)

    @property
    def release(self) -> float | None:
        return release_of(self.all_properties) or self.recovery.android


def assume(archive: Archive, given: Given, chosen: Choice | None = None) -> Assumed:
    """`chosen` is one of the `other_choices` of an earlier result."""
    if problem := layout_problem(archive.name, archive.entries):
        raise PackageError(problem)
    metadata = read_metadata(archive)
    assumed = Assumed(source_properties=given.source_properties, recovery=given.recovery.kind)
    if is_ab(archive, metadata):
        is_incremental = layouts.add_slots(assumed, archive, given.image_sizes)
        if given.phone:
            asks_for_snapshots = assumed.virtual_ab
            assumed = assume_phone(given, Choice(given.phone, is_named=True))
            assumed.virtual_ab = asks_for_snapshots and layouts.can_have_snapshots(given.phone)
    else:
        found = survey(archive)
        header = archive.head(UPDATE_BINARY, HEADER_SIZE)
        assumed.is_shell_installer = updater_kind(header) is UpdaterKind.SCRIPT
        if assumed.is_shell_installer:
            is_incremental = False
            found.leave_out_unreachable_scripts()
            assumed.is_module = "module.prop" in found.sizes
            _for_shell_installer(assumed, found, given, chosen)
        else:
            is_incremental = _for_script(assumed, archive, found, given)
        assumed.reads_the_rom = found.says(r"(?<!\w)/(?:system|vendor|product|data)")
        if not given.phone:
            assumed.apps = stand_ins.apps_removed(found)
    stated = {k: v for k, v in _from_metadata(metadata).items() if k not in _fixed(assumed, given)}
    assumed.properties = stated | assumed.properties | dict(given.properties)
    if is_incremental or "pre-build" in metadata:
        assumed.needs_build = _needed_build(metadata, assumed)
    return assumed


def assume_phone(given: Given, chosen: Choice) -> Assumed:
    """Gives the phone as it is, for no package in particular."""
    assumed = Assumed(source_properties=given.source_properties)
    _take_whole_phone(assumed, given, chosen)
    assumed.properties |= given.properties
    return assumed


def _take_phone(assumed: Assumed, given: Given, chosen: Choice) -> None:
    assumed.phone, assumed.is_named = chosen.phone, chosen.is_named
    assumed.recovery = given.recovery.kind or chosen.phone.recovery
    stated = given.all_properties
    assumed.properties = {k: v for k, v in chosen.properties.items() if k not in stated}


def _take_whole_phone(assumed: Assumed, given: Given, chosen: Choice) -> None:
    _take_phone(assumed, given, chosen)
    phone_layout.take_layout(assumed, chosen.phone, assumed.recovery or chosen.phone.recovery)
    phone_layout.grow_to_fit(assumed, given.image_sizes)


def _for_shell_installer(
    assumed: Assumed, found: Survey, given: Given, chosen: Choice | None
) -> None:
    if given.phone:
        chosen = choice.as_named(given.phone, found)
    elif chosen is None:
        choices = choice.for_shell_installer(found, given.release)
        fitting = [one for one in choices if given.system_as_root == one.phone.system_as_root]
        chosen, *assumed.other_choices = fitting or choices
    _take_whole_phone(assumed, given, chosen)
    missing = phone_layout.add_nodes(assumed, list(mentions.in_shell_scripts(found.scripts)))
    if not chosen.is_named:
        phone_layout.add_missing(assumed, missing, found)


def _for_script(assumed: Assumed, archive: Archive, found: Survey, given: Given) -> bool:
    """Returns whether the package is incremental."""
    script = _script(archive)
    calls = script.calls if script else []
    plan = PackagePlan(ScriptOutline(), [])
    with suppress(PackageError):  # a malformed list, which the run will report with its line
        plan = plan_package(archive) if script else plan
    helpers = {name: text for name, text in found.scripts.items() if name != UPDATER_SCRIPT}
    named = [one for call in calls for one in mentions.in_call(call)]
    named += [*mentions.written(archive, plan), *mentions.in_shell_scripts(helpers)]
    replaced: list[str] = []
    if given.phone:
        _take_whole_phone(assumed, given, Choice(given.phone, is_named=True))
        phone_layout.add_nodes(assumed, named)
    else:
        by_name = _add_partitions(assumed, found, plan, calls, named, given.image_sizes)
        replaced = _replaced(assumed, by_name)
        assumed.left_blank = _left_blank(by_name, bool(plan.script.programs))
        assumed.folders = stand_ins.stock_folders(calls, replaced)
        assumed.leftovers = (
            [] if stand_ins.apps_removed(found) else stand_ins.files_removed(found, calls)
        )
        _choose_contents(assumed, found, given, given.release)
    if script:
        put_in_values(script, partial(stand_ins.value_in_package, archive, plan.script))
        config = _script(archive, AROMA_CONFIG) if is_aroma(archive, archive.head) else None
        values = (_solve(assumed, config, given) if config else {}) | _solve(assumed, script, given)
        release = release_of({name.key: text for name, text in values.items()})
        if release and not (given.phone or given.release):
            _choose_contents(assumed, found, given, release)
        assumed.properties |= {name.key: text for name, text in values.items() if not name.file}
        stated = _from_metadata(read_metadata(archive)) | assumed.properties
        known = replace(assumed, properties=stated | dict(given.properties)).spec().all_properties()
        reads = list(stand_ins.files_read(calls, replaced, given.skip_programs))
        if config:  # AROMA writes its own answers, and reads the ROM's properties
            reads += [name for name in values if name.file.endswith("/build.prop")]
            reads = [name for name in reads if not name.file.startswith(AROMA_FOLDERS)]
        assumed.files = stand_ins.property_files(reads, values, known)
    return any(one.is_patched for one in named) or bool(plan.script.patched_files)


def _choose_contents(assumed: Assumed, found: Survey, given: Given, release: float | None) -> None:
    chosen = choice.for_script(found, release, assumed.mount_points)
    _take_phone(assumed, given, chosen)
    if chosen.phone.system_as_root and SYSTEM not in assumed.mount_points.values():
        point = chosen.phone.system_mount_point(assumed.recovery or chosen.phone.recovery)
        if point not in assumed.mount_points.values():
            assumed.mount_points.setdefault("system", point)
    assumed.in_system = [
        point
        for point in BESIDE_SYSTEM
        if not found.says(rf"mount[^\n;]{{0,200}}[\"\s]{re.escape(point)}\b")
    ]


def _fixed(assumed: Assumed, given: Given) -> dict[str, str]:
    """Returns the properties that no test of the package's can change."""
    if not (assumed.phone and assumed.is_named):
        return given.all_properties
    own = assumed.spec().all_properties()
    layout = {"ro.boot.slot_suffix": "_a" * assumed.ab, "ro.boot.dynamic_partitions": ""}
    of_phone = {key: text for key, text in own.items() if key not in OF_THE_MODEL}
    return layout | of_phone | overridden(assumed.phone.properties, given.all_properties)


def _solve(assumed: Assumed, script: Script, given: Given) -> Values:
    fixed = _fixed(assumed, given)
    values = solve(script, fixed, assumed.spec().all_properties())
    already = fixed.keys() - given.properties.keys()
    return {name: text for name, text in values.items() if name.key not in already}


def _script(archive: Archive, entry: str = UPDATER_SCRIPT) -> Script | None:
    """Returns None for a script that the run will refuse anyway."""
    if entry in archive:
        with suppress(ScriptSyntaxError, PackageError):
            return parse(mend(archive.read(entry, MAX_SCRIPT_SIZE), "").source, "")
    return None


def _add_partitions(
    assumed: Assumed,
    found: Survey,
    plan: PackagePlan,
    calls: Sequence[FunctionCall],
    named: Sequence[Mention],
    image_sizes: Mapping[str, int],
) -> dict[str, list[Mention]]:
    by_name = partitions.name_partitions(named, assumed)
    source_sizes = {assumed.images.get(name, name): size for name, size in image_sizes.items()}
    logical = dict.fromkeys((one.partition for one in plan.operations if one.partition), 0)
    for name, own in by_name.items():
        if name in logical or any(one.location.startswith(MAPPER) for one in own):
            logical[name] = max(source_sizes.get(name, 0), *(one.size for one in own))
    if logical or any(call.name == "update_dynamic_partitions" for call in calls):
        layouts.add_logical(assumed, plan.operations, logical)
    physical = {name: own for name, own in by_name.items() if name not in logical}
    partitions.add_physical(physical, assumed, source_sizes, sum(found.sizes.values()))
    partitions.add_usual(assumed, logical)
    return by_name


def _replaced(assumed: Assumed, by_name: Mapping[str, Sequence[Mention]]) -> list[str]:
    return [
        assumed.mount_points.get(name, "/data" if name == "userdata" else f"/{name}")
        for name, own in by_name.items()
        if any(one.is_formatted or one.image for one in own)
    ]


def _left_blank(by_name: Mapping[str, Sequence[Mention]], runs_programs: bool) -> set[str]:
    """Only a program could look at what is about to be formatted."""
    return {
        name
        for name, own in by_name.items()
        if any(
            one.image or one.is_patched or (one.is_formatted and not runs_programs) for one in own
        )
    }


def _from_metadata(metadata: PackageMetadata) -> dict[str, str]:
    choices = {name: metadata.alternatives(key) for key, name in _PROPERTY_OF_KEY.items()}
    return {name: values[0] for name, values in choices.items() if values}


def _needed_build(metadata: PackageMetadata, assumed: Assumed) -> str:
    tested = [values.get("ro.build.fingerprint") for values in assumed.files.values()]
    fingerprint = assumed.properties.get("ro.build.fingerprint") or next(filter(None, tested), None)
    is_only_in_script = fingerprint and "pre-build" not in metadata
    return f"the build {fingerprint}" if is_only_in_script else source_build(metadata)
