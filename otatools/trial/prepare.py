"""Making the device that a package asks for, with the build on it that the package starts from."""

import shutil
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from otatools.trial.assume import assume
from otatools.trial.assumed import Assumed
from otatools.trial.install import install_unsigned
from otatools.trial.packaging import as_zip
from otatools.trial.source import SourceFolder
from otatools.trial.stand_ins import furnish
from recovery.console import CallbackConsole
from updater.base.host_io import sync_file_system
from updater.base.source import FileSource
from updater.check.package import is_zip
from updater.device.files import is_below
from updater.device.virtual.create import create_device
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.spec import DeviceSpec
from updater.errors import PackageError
from updater.options import RunOptions
from updater.package.archive import Archive
from updater.releases import RecoveryBuild


@dataclass(frozen=True)
class TrialRequest:
    """What the user has said, which outranks what the package does."""

    spec: DeviceSpec = field(default_factory=DeviceSpec)
    source: Path | None = None
    options: RunOptions = field(default_factory=RunOptions)


def init_like(folder: Path, path: Path, request: TrialRequest) -> Assumed:
    """Makes a device to keep, for a script, a folder or a zip."""
    with tempfile.TemporaryDirectory(prefix="edify-like-") as scratch:
        package = as_zip(path, Path(scratch, "package.zip"))
        assumed = make_device_like(folder, package, str(path), request)
    if request.source:
        sync_file_system(folder)
    return assumed


def make_device_like(folder: Path, package: Path, name: str, request: TrialRequest) -> Assumed:
    """`package` is a zip, which messages call `name`. A failure leaves no device behind."""
    source = request.source
    with tempfile.TemporaryDirectory(prefix="edify-source-") as scratch:
        older = files = None
        if source and source.is_dir() and not (source / "META-INF").is_dir():
            files = SourceFolder.read(source)
        elif source:
            older = _older_package(source, Path(scratch, "source.zip"))
        assumed = _assume(package, name, request, files.image_sizes() if files else {})
        if older:
            assumed = _full_build(older, request).before(assumed)
        elif files:
            _leave_to_source(assumed, files)
        existed = folder.exists()
        create_device(folder, _overridden(assumed, request.spec))
        try:
            with VirtualDevice.open(folder, durable=False) as device:
                if files:
                    files.put_on(device, assumed.images)
                furnish(device, assumed)
                if older:
                    _install_older(device, older, request)
        except BaseException:
            shutil.rmtree(folder)
            if existed:
                folder.mkdir()
            raise
    return assumed


def _older_package(source: Path, spare: Path) -> Path:
    if not source.is_dir() and not is_zip(source):
        raise PackageError(f"{source} is no zip: give --source a full package, or a folder")
    return as_zip(source, spare)


def _assume(
    package: Path, name: str, request: TrialRequest, image_sizes: Mapping[str, int]
) -> Assumed:
    with FileSource.open(package) as file:
        archive = Archive(file, name)
        return assume(archive, request.spec.properties, image_sizes, request.options.skip_programs)


def _full_build(older: Path, request: TrialRequest) -> Assumed:
    assumed = _assume(older, str(request.source), request, {})
    if assumed.needs_build:
        raise PackageError(
            f"{request.source} is incremental too, and needs {assumed.needs_build}. Give --source "
            "a full package, or chain the two on one device with --keep and -d"
        )
    return assumed


def _leave_to_source(assumed: Assumed, source: SourceFolder) -> None:
    points = [*source.trees, *(f"/{name}" for name in source.images)]
    points += [point for name, point in assumed.mount_points.items() if name in source.images]

    def is_ours(path: str) -> bool:
        return not any(is_below(path, point) for point in points)

    assumed.folders = list(filter(is_ours, assumed.folders))
    assumed.files = {path: values for path, values in assumed.files.items() if is_ours(path)}


def _overridden(assumed: Assumed, wanted: DeviceSpec) -> DeviceSpec:
    assumed.partitions |= {partition.name: partition for partition in wanted.partitions}
    assumed.groups |= wanted.groups
    assumed.super_size = wanted.super_size or assumed.super_size
    assumed.ab |= wanted.ab
    spec = assumed.spec()
    return replace(
        spec,
        trust_stores=wanted.trust_stores,
        fstab=wanted.fstab or spec.fstab,
        recovery=wanted.recovery.over(spec.recovery),
    )


def _install_older(device: VirtualDevice, older: Path, request: TrialRequest) -> None:
    device.recovery = RecoveryBuild()  # the build was put there by its own updater
    silent, options = CallbackConsole(lambda _event: None), replace(request.options, trace=False)
    outcome = install_unsigned(device, older, str(request.source), silent, options)
    if not outcome.success:
        raise PackageError(
            f"the source {request.source} did not install: {outcome.summary}\n{outcome.detail}"
        )
