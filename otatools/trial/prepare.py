"""Making the device that a package asks for, with the build on it that the package starts from."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from otatools.phones.phone import Phone
from otatools.phones.stock import stock
from otatools.trial.assume import Given, assume, assume_phone
from otatools.trial.assumed import Assumed
from otatools.trial.choice import Choice
from otatools.trial.install import install_unsigned
from otatools.trial.packaging import as_zip
from otatools.trial.source import SourceFolder
from otatools.trial.stand_ins import add_stand_ins
from recovery.console import CallbackConsole
from recovery.refusals import duplicates_gap
from updater.base.atomic_output import scratch_folder
from updater.base.host_io import sync_file_system
from updater.base.source import FileSource
from updater.device.files import is_below
from updater.device.fstab import SYSTEM, SYSTEM_MOUNT_POINTS
from updater.device.virtual.create import create_device, new_folder
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.spec import DeviceSpec
from updater.errors import DuplicateEntryError, UpdaterError
from updater.options import RunOptions
from updater.package.archive import Archive
from updater.package.kind import is_zip
from updater.releases import RecoveryBuild, release_of


@dataclass(frozen=True)
class TrialRequest:
    """Holds what the user has said, which outranks what the package does."""

    spec: DeviceSpec = field(default_factory=DeviceSpec)
    source: Path | None = None
    options: RunOptions = field(default_factory=RunOptions)
    phone: Phone | None = None
    exclude: tuple[str, ...] = ()  # patterns for what a folder's zip leaves out


def init_device(folder: Path, path: Path | None, request: TrialRequest) -> Assumed:
    """Makes a device to keep: for a script, a folder or a zip, or else the request's phone."""
    with scratch_folder() as scratch:
        package = as_zip(path, scratch / "package.zip", request.exclude) if path else None
        assumed = make_device_like(folder, package, str(path), request)
    if request.source:
        sync_file_system(folder)
    return assumed


def make_device_like(
    folder: Path,
    package: Path | None,
    name: str,
    request: TrialRequest,
    choice: Choice | None = None,
) -> Assumed:
    """`package` is a zip, which messages call `name`. A failure leaves no device behind."""
    source = request.source
    with scratch_folder() as scratch:
        older = files = None
        if source and source.is_dir() and not (source / "META-INF").is_dir():
            files = SourceFolder.read(source)
        elif source and (source.is_dir() or is_zip(source)):
            older = as_zip(source, scratch / "source.zip")
        elif source:
            raise UpdaterError(f"{source} is no zip: give --source a full package, or a folder")
        given = _given(request, files)
        assumed = _assume(package, name, given, choice)
        if older:
            assumed = _after_full_build(assumed, older, str(source), given)
        elif files:
            _leave_to_source(assumed, files)
        with new_folder(folder):
            create_device(folder, _overridden(assumed, request.spec))
            with VirtualDevice.open(folder, durable=False) as device:
                _stock(device, assumed)
                if files:
                    files.put_on(device, assumed.images)
                add_stand_ins(device, assumed)
                if older:
                    _install_older(device, older, request)
    return assumed


def _given(request: TrialRequest, source: SourceFolder | None) -> Given:
    found = source.properties() if source else {}
    return Given(
        request.spec.properties,
        found,
        source.image_sizes() if source else {},
        source.is_system_as_root(found) if source else None,
        request.spec.recovery,
        request.phone,
        request.options.skip_programs,
    )


def _assume(package: Path | None, name: str, given: Given, choice: Choice | None) -> Assumed:
    if package is None:
        assert given.phone
        return assume_phone(given, Choice(given.phone, is_named=True))
    with FileSource.open(package) as file:
        try:
            archive = Archive(file, name)
        except DuplicateEntryError as error:
            of_phone = release_of(given.phone.properties) if given.phone else None
            release = given.recovery.android or release_of(given.all_properties) or of_phone
            if gap := duplicates_gap(release):
                raise UpdaterError(f"{error}. There is no verdict: {gap}") from None
            raise
        return assume(archive, given, choice)


def _after_full_build(assumed: Assumed, older: Path, name: str, given: Given) -> Assumed:
    assumed.apps, assumed.leftovers = [], []
    if assumed.phone:  # the source is what puts Magisk there, if anything does
        assumed.phone = replace(
            assumed.phone, has_magisk=assumed.phone.has_magisk and assumed.is_named
        )
    same_phone = Choice(assumed.phone) if assumed.phone and assumed.fstab else None
    earlier = _assume(older, name, given, same_phone)
    if earlier.needs_build:
        raise UpdaterError(
            f"{name} is incremental too, and needs {earlier.needs_build}. Give --source "
            "a full package, or chain the two on one device with --keep and -d"
        )
    return earlier.before(assumed)


def _leave_to_source(assumed: Assumed, source: SourceFolder) -> None:
    points = [*source.trees, *(f"/{name}" for name in source.images)]
    points += [point for name, point in assumed.mount_points.items() if name in source.images]
    points += SYSTEM_MOUNT_POINTS if SYSTEM in points else ()

    def is_ours(path: str) -> bool:
        return not any(is_below(path, point) for point in points)

    assumed.folders = list(filter(is_ours, assumed.folders))
    assumed.files = {path: values for path, values in assumed.files.items() if is_ours(path)}
    assumed.apps, assumed.leftovers = [], []
    assumed.left_blank |= {assumed.images.get(name, name) for name in source.images}
    if not assumed.is_named:  # on a phone that the user named, the files are added to the stock
        assumed.left_blank |= source.trees.keys() - {"/data"}


def _stock(device: VirtualDevice, assumed: Assumed) -> None:
    if phone := assumed.phone:
        phone = phone.with_apps(assumed.apps).with_files(assumed.leftovers)
        phone = phone.with_boot_in(assumed.boot_partitions)
        stock(device, phone, assumed.left_blank, assumed.in_system)


def _overridden(assumed: Assumed, wanted: DeviceSpec) -> DeviceSpec:
    assumed.partitions |= {partition.name: partition for partition in wanted.partitions}
    assumed.groups |= wanted.groups
    if assumed.virtual_ab and wanted.ab and not wanted.virtual_ab:  # two real slots are asked for
        assumed.virtual_ab, assumed.super_size = False, 2 * (assumed.super_size or 0)
    assumed.super_size = wanted.super_size or assumed.super_size
    assumed.ab |= wanted.ab
    spec = assumed.spec()
    return replace(
        spec,
        trust_stores=wanted.trust_stores,
        virtual_ab=wanted.virtual_ab or spec.virtual_ab,
        fstab=wanted.fstab or spec.fstab,
        recovery=wanted.recovery.over(spec.recovery),
    )


def _install_older(device: VirtualDevice, older: Path, request: TrialRequest) -> None:
    device.recovery = RecoveryBuild()  # the build was put there by its own updater
    silent, options = CallbackConsole(lambda _event: None), replace(request.options, trace=False)
    outcome = install_unsigned(device, older, str(request.source), silent, options)
    if not outcome.success:
        raise UpdaterError(
            f"the source {request.source} did not install: {outcome.summary}\n{outcome.detail}"
        )
    if device.has_virtual_ab:
        from updater.engine.maintenance import keep_running_slot

        if not (merged := keep_running_slot(device)).success:
            raise UpdaterError(f"the source {request.source} did not merge: {merged.message}")
