"""`ota build --verify`: installs a new package on a throwaway device, and compares the result.

The device runs the source build. For a full package its partitions start with junk instead.
"""

from collections.abc import Iterator
from pathlib import Path

from keys.signing import SigningKey
from otatools.build.build import certificate_as_pem
from otatools.build.errors import BuildError
from otatools.build.image import digest_of
from otatools.build.job import Job, PackageType
from otatools.build.permissions import settable
from otatools.build.volume import PartitionFiles
from recovery.console import CallbackConsole
from recovery.events import Event, Progress
from recovery.requests import carry_out, request_install
from updater.base.atomic_output import scratch_folder
from updater.base.host_io import is_zeros, read_chunks
from updater.base.sizes import GIB, MIB
from updater.device.base import Device
from updater.device.files import Attributes, FileInfo, FileType
from updater.device.fstab import Fstab
from updater.device.virtual.create import create_device
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.spec import DeviceSpec, PartitionSpec
from updater.options import RunOptions

_JUNK, _MOST_JUNK = b"\xa5", 32 * MIB
_SPARE_ROOM = 64 * MIB
_HOOKED_SIZE = GIB  # where misc_info.txt has none: only the hook knows what it writes there
_DIFFERENCES_SHOWN = 10


def verify_build(job: Job, key: SigningKey, package: Path, options: RunOptions) -> None:
    if job.type is PackageType.AB and not job.device:
        raise BuildError(
            "--verify installs through recovery, which takes no A/B package that names no device. "
            "Give --prop ro.product.device=NAME"
        )
    with (
        job.stage("Verifying on a virtual device") as progress,
        scratch_folder(job.scratch.folder) as scratch,
    ):

        def show(event: Event) -> None:
            if isinstance(event, Progress):
                progress(event.fraction)

        progress(0)
        folder = scratch / "device"
        create_device(folder, _device_spec(job, key))
        with VirtualDevice.open(folder, durable=False) as device:
            _prepare(job, device)
        with VirtualDevice.open(folder, durable=False) as device:
            request_install(device, package, [])
            outcome = carry_out(device, CallbackConsole(show), options)
        if not outcome.success:
            raise BuildError(f"--verify failed: {outcome.summary}\n{outcome.explanation()}")
        job.warnings += [f"--verify skipped {what}" for what in outcome.skipped]
        with VirtualDevice.open(folder, durable=False) as device:
            differences = list(_differences(job, device))
    if differences:
        lines = [f"--verify failed: {len(differences)} differences from the target"]
        raise BuildError("\n  ".join(lines + differences[:_DIFFERENCES_SHOWN]))


def _device_spec(job: Job, key: SigningKey) -> DeviceSpec:
    running, is_ab = job.running, job.type is PackageType.AB
    partitions = [
        PartitionSpec(name, running.image(name).padded_size, group)
        for name, group in running.group_of.items()
    ]
    logical = {*running.group_of, *job.target.group_of}
    names = [name for name in job.volumes + job.images if name not in logical]
    names += ["recovery"] * job.request.two_step
    slotted = [name for name in (*names, *job.hooked) if is_ab or job.fstab_entry(name).has_slots]
    partitions += [
        PartitionSpec(name, _partition_size(job, name), has_slots=name in slotted) for name in names
    ]
    for name in sorted(job.hooked - {*names, *logical, "cache", "userdata", "super"}):
        size = running.number(f"{name}_size") or _HOOKED_SIZE
        partitions.append(PartitionSpec(name, size, has_slots=name in slotted))
        names.append(name)
    if running.number("cache_size"):
        partitions.append(PartitionSpec("cache", job.cache_size))
    builds = running, job.target
    room = sum(build.image(name).padded_size for build in builds for name in build.group_of)
    room += max(sum(group.size for group in build.groups.values()) for build in builds)
    given = job.request.source_properties if job.source else job.request.properties
    if slotted and not is_ab:
        given = {**given, "ro.virtual_ab.allow_non_ab": "true"}
    in_fstab = [*names, "userdata", *["misc"] * job.request.two_step]
    return DeviceSpec(
        partitions,
        {**given, **running.identity.properties(), "ro.product.device": job.device},
        {"key.x509.pem": certificate_as_pem(key)},
        super_size=2 * room + _SPARE_ROOM if room else None,
        groups={name: group.size for name, group in running.groups.items()},
        ab=is_ab or bool(slotted),
        virtual_ab=is_ab and bool(running.groups) and running.flag("virtual_ab"),
        fstab=None if is_ab else Fstab(map(job.fstab_entry, in_fstab)),
    )


def _partition_size(job: Job, name: str) -> int:
    builds = job.running, job.target
    if name in job.volumes:
        needed = sum(PartitionFiles(build, name).size for build in builds) + _SPARE_ROOM
    else:
        needed = max(build.image(name).padded_size for build in builds if build.has_image(name))
    if name == "boot" and job.request.two_step:
        needed = max(needed, job.target.image("recovery").padded_size) + _SPARE_ROOM
    return max(build.number(f"{name}_size") or needed for build in builds)


def _location(job: Job, name: str, suffix: str) -> str:
    if job.type is PackageType.AB or name in job.target.group_of:
        return name + suffix
    return job.fstab_entry(name).source(suffix)


def _written_slot(job: Job, device: Device) -> str:
    return "_b" if job.type is PackageType.AB else device.slot_suffix


def _prepare(job: Job, device: Device) -> None:
    for name in job.images:
        if name in job.target.group_of and name not in job.running.group_of:
            continue
        old = job.source_image(name)
        suffix = (
            device.slot_suffix if old or name in job.target.group_of else _written_slot(job, device)
        )
        location = _location(job, name, suffix)
        with device.open_partition(location, writable=True) as partition:
            offset, junk = 0, _JUNK * min(partition.size, _MOST_JUNK)
            for chunk in old.bytes_as_given() if old else [junk]:
                if not is_zeros(chunk):
                    partition.write(offset, chunk)
                offset += len(chunk)
    for name in job.volumes if job.source else ():
        _fill(device, PartitionFiles(job.running, name))
    device.sync()


def _fill(device: Device, volume: PartitionFiles) -> None:
    with device.mounted(volume.mount_point):
        for path, item in volume.items.items():
            if item.type is FileType.SYMLINK:
                device.files.symlink(item.link, path)
                continue
            if item.type is FileType.DIRECTORY:
                device.files.make_directories(path)
            else:
                device.files.write(path, volume.chunks(path))
            uid, gid, mode, *_ = volume.ownerships[path]
            device.files.set_attributes(path, Attributes(uid, gid, mode))


def _differences(job: Job, device: Device) -> Iterator[str]:
    for name in job.images + ["recovery"] * job.request.two_step:
        image = job.target.image(name)
        with device.open_partition(_location(job, name, _written_slot(job, device))) as partition:
            offset = 0
            for chunk in image.bytes_as_given():
                if partition.read(offset, len(chunk)) != chunk:
                    yield f"{name} differs within the MiB from byte {offset}"
                    break
                offset += len(chunk)
    for name in job.volumes:
        volume = PartitionFiles(job.target, name)
        with device.mounted(volume.mount_point):
            found = dict(device.files.walk(volume.mount_point))
            found[volume.mount_point] = device.files.info(volume.mount_point)
            yield from (f"{path} is left over" for path in found if path not in volume.items)
            for path in volume.items:
                if problem := _file_difference(job, device, volume, path, found.get(path)):
                    yield f"{path} {problem}"


def _file_difference(
    job: Job, device: Device, volume: PartitionFiles, path: str, info: FileInfo | None
) -> str | None:
    item = volume.items[path]
    if info is None or info.type is not item.type:
        return f"is no {item.type}" if info else "is missing"
    if item.type is FileType.SYMLINK:
        return None if info.link == item.link else f"points at {info.link}, not {item.link}"
    wanted = settable(volume.ownerships[path], item.type, job.sdk)
    label = (info.label or "") if wanted.label else ""
    if (info.uid, info.gid, info.mode, label, info.capabilities) != wanted:
        return "has another owner, mode, label or capabilities"
    if item.type is FileType.FILE:
        with device.files.open(path) as file:
            if digest_of("sha1", read_chunks(file)).hex() != volume.sha1(path):
                return "has other contents"
    return None
