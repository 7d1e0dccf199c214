"""A Device made of one folder.

device.json      partitions, properties and the running slot
recovery.fstab
recovery.json    the release and the kind of recovery, if they were given
keys/            the trust stores
partitions/      a sparse image of each physical partition
volumes/         the files of partitions that hold no image, and of the SD card
changes/         what a mounted ext4 image has yet to get
run/             the ramdisk, a package on its way in, and files read out of images
"""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO, Self

from edify.text import to_bytes
from updater.base.atomic_output import scratch_folder
from updater.base.block_device import MAPPER, BlockDevice
from updater.base.host_io import read_chunks
from updater.base.sizes import GIB, TIB, format_size
from updater.device.base import Loan
from updater.device.bcb import read_bcb
from updater.device.fstab import FstabEntry, parse_fstab
from updater.device.program import Program
from updater.device.virtual.build_prop import read_build_prop
from updater.device.virtual.folder_device import FolderDevice
from updater.device.virtual.journal_volume import JournalVolume
from updater.device.virtual.lock import acquire_lock, is_read_only
from updater.device.virtual.marker import CHANGES_FOLDER, VOLUMES_FOLDER, is_blank, read_marker
from updater.device.virtual.mounts import MountTable
from updater.device.virtual.namespace import Mount, Namespace
from updater.device.virtual.partition import HostPartition
from updater.device.virtual.power.copies import copy_device
from updater.device.virtual.power.recording import Recorder
from updater.device.virtual.state import (
    FSTAB_FILE,
    KEYS_FOLDER,
    STATE_FILE,
    DeviceState,
    load_recovery,
    recovery_of,
    require_device,
)
from updater.device.virtual.store import Store, StoreObserver
from updater.errors import DeviceError

SD_CARD = "/sdcard"
STAGING = "/ota_package"
MAX_RAMDISK = 8 * GIB
STAGED_PACKAGE = f"{STAGING}/update.zip"
RAMDISK_FOLDER = "run/ramdisk"
_RAMDISK_USED = "run/ramdisk/used"
_LOAN_VARIABLE = "RECOVERY_DEVICE_LOAN"

_Mounts = Sequence[tuple[str, str, bool]]  # a mount point, its partition, and if it is read-only


class VirtualDevice(FolderDevice):
    @classmethod
    def open(
        cls, folder: Path, *, durable: bool = True, observer: StoreObserver | None = None
    ) -> Self:
        """Takes the device's lock, unless the parent of this process has lent it."""
        require_device(folder)
        if not (terms := json.loads(os.environ.pop(_LOAN_VARIABLE, "null"))):
            store = Store(folder.absolute(), durable=durable, observer=observer)
            return cls(store, acquire_lock(folder))
        recorder = Recorder(Path(terms["recording"])) if terms["recording"] else None
        store = Store(folder.absolute(), durable=terms["durable"], observer=recorder)
        device = cls(store, terms["lock"], terms["mounts"])
        device.recovery = recovery_of(terms["recovery"])
        device.lacks_earlier_build = terms["lacks_earlier_build"]
        return device

    def __init__(self, store: Store, lock: int, mounts: _Mounts = ()) -> None:
        """Takes over the descriptor `lock`, and closes it even if this fails."""
        with ExitStack() as held:
            held.callback(os.close, lock)
            os.set_inheritable(lock, False)
            self.folder = store.folder
            self.store = store
            self._lock = lock
            self._read_only = is_read_only(self.folder)
            self._state = DeviceState.load(self.folder)
            self.recovery = load_recovery(self.folder)
            fstab_path = self.folder / FSTAB_FILE
            self.fstab = parse_fstab(fstab_path.read_bytes(), str(fstab_path))
            self._scratch = Store(self._scratch_folder(held), durable=False)
            self.files = Namespace(self._ramdisk())
            open_partition = partial(self.open_partition, writable=not self._read_only)
            self.mount_table = MountTable(self.files, store, self._scratch, open_partition)
            self._attach_fixed_volumes()
            self._remount(mounts)
            self._held = held.pop_all()

    def properties(self) -> Mapping[str, str]:
        slot = self._state.slot
        if slot is None:
            return self._state.properties
        suffix = {"ro.boot.slot_suffix": f"_{slot}"}
        return {**self._state.properties, **self._slot_properties(), **suffix}

    def trust_stores(self) -> Mapping[str, bytes]:
        return {
            str(path): path.read_bytes() for path in sorted(self.folder.glob(f"{KEYS_FOLDER}/*"))
        }

    def record_build(self, properties: Mapping[str, str], slot: str | None = None) -> None:
        suffix = f"_{slot}" if slot else self.slot_suffix
        entry = self.fstab.system  # its partition may have another name, such as APP
        system = entry.source(suffix) if entry else f"system{suffix}"
        found = {**properties, **read_build_prop(self, system)}
        if slot:
            self._state.slot_properties[slot] = {**self._slot_properties(), **found}
        else:
            self._state.next_properties = found
        self.store.replace(STATE_FILE, self._state.encode())

    def start_slot(self, slot: str) -> None:
        if slot != self._state.slot:
            self.mount_table.unmount_all()
            self._state.slot = slot
            self.store.replace(STATE_FILE, self._state.encode())

    @property
    def has_virtual_ab(self) -> bool:
        return self._state.virtual_ab

    def physical_partitions(self) -> Mapping[str, int]:
        return self._state.partitions

    def _open_physical(self, name: str, writable: bool) -> BlockDevice:
        if writable:
            self._require_writable()
        return HostPartition(self.store, name, self._state.partitions[name], writable)

    def _name_of_node(self, path: str) -> str | None:
        if alias := self._state.aliases.get(path):
            return alias
        folder, _, name = path.rpartition("/")
        return name if folder == "/dev/block" else None

    def map_partition(self, name: str) -> str:
        return MAPPER + self.find_partition(name)

    def unmap_partition(self, name: str) -> None:
        """Logical partitions are always within reach here."""

    def mounts(self) -> Mapping[str, str]:
        return {point: mount.source for point, mount in self.files.mounts.items()}

    def mount(self, location: str, mount_point: str, fs_type: str, options: str = "") -> None:
        self._finish_interrupted_work()  # a write to the image may have failed in this process
        read_only = self._read_only or "ro" in options.split(",")
        self.mount_table.mount(self.find_partition(location), mount_point, fs_type, read_only)

    def mount_entry(self, entry: FstabEntry) -> None:
        # Whatever has been flashed, and writable: this is how users reach the files.
        self.mount(entry.source(self.slot_suffix), entry.mount_point, "auto")

    def unmount(self, mount_point: str) -> None:
        self.mount_table.unmount(self.files.resolve(mount_point))

    def format(self, location: str, fs_type: str, size: int = 0) -> None:
        with self.open_partition(location, writable=True) as partition:
            length = size if size > 0 else partition.size + size
            if not 0 < length <= partition.size:
                raise DeviceError(
                    f"a file system of {size} bytes does not fit in {partition.name}, "
                    f"which has {partition.size} ({format_size(partition.size)})"
                )
            mounts = self.mount_table.drop(partition.name)
            partition.discard(0, length)
            partition.sync()
        for mount_point, mount in mounts.items():
            self.mount_table.mount(partition.name, mount_point, "auto", mount.read_only)

    def tune(self, location: str, options: Sequence[str]) -> None:
        from updater.device.virtual.image_volume import tune_image

        with self.open_partition(location, writable=True) as partition:
            # The device's own file system has nothing to tune.
            if not (is_blank(partition) or read_marker(partition)):
                tune_image(partition, options, self.store)

    def sync(self) -> None:
        self.mount_table.sync()
        self.store.sync_below("")

    def scratch_file(self, size: int) -> BinaryIO:
        if size > (free := shutil.disk_usage(self.folder).free):
            raise DeviceError(
                f"{format_size(size)} are needed in {self.folder}, and {format_size(free)} are free"
            )
        return tempfile.TemporaryFile(dir=self._scratch.folder / "run")

    def stage_package(self, package: BinaryIO) -> str:
        self._require_writable()
        try:
            self.files.write(STAGED_PACKAGE, read_chunks(package))
        except BaseException:
            self.unstage_package(STAGED_PACKAGE)
            raise
        return STAGED_PACKAGE

    def open_package(self, path: str) -> BinaryIO:
        if path.startswith("@"):
            raise DeviceError(
                f"{path} is a block map, which only a real device can follow. Give the path of "
                "the package itself"
            )
        return super().open_package(path)

    def unstage_package(self, path: str) -> None:
        if path == STAGED_PACKAGE and self.files.exists(path):
            self.files.remove(path)

    def run_program(self, program: Program) -> int:
        from updater.device.virtual.sandbox import run_in_sandbox

        return run_in_sandbox(self, program)

    @contextmanager
    def lent(self) -> Iterator[Loan]:
        observer = self.store.observer
        with self._set_aside() as mounts:
            terms = {
                "lock": self._lock,
                "durable": self.store.durable,
                "recording": str(observer.path) if isinstance(observer, Recorder) else None,
                "mounts": mounts,
                "recovery": vars(self.recovery),
                "lacks_earlier_build": self.lacks_earlier_build,
            }
            environment = {"RECOVERY_DEVICE": str(self.folder), _LOAN_VARIABLE: json.dumps(terms)}
            yield Loan(environment, [self._lock])

    @contextmanager
    def lent_in_process(self) -> Iterator[Self]:
        with (
            self._set_aside() as mounts,
            type(self)(self.store, os.dup(self._lock), mounts) as lent,
        ):
            lent.recovery = self.recovery
            lent.lacks_earlier_build = self.lacks_earlier_build
            lent.updates_in_process = True
            yield lent

    @contextmanager
    def _set_aside(self) -> Iterator[_Mounts]:
        """Yields what was mounted. Afterwards everything is read anew."""
        mounts = [
            (p, m.source, m.read_only) for p, m in self.mount_table.partition_mounts().items()
        ]
        self._release_volumes()
        try:
            yield mounts
        finally:
            self._state = DeviceState.load(self.folder)
            self._load_volumes()
            self._remount(mounts)

    def begin_boot(self) -> None:
        self.forget_last_boot()
        self._populate_ramdisk()
        (self.folder / _RAMDISK_USED).touch()

    def forget_last_boot(self) -> None:
        self._require_writable()
        if (self.folder / _RAMDISK_USED).exists():
            self._release_volumes()
            shutil.rmtree(self.folder / RAMDISK_FOLDER)
            self._load_volumes()

    def reboot(self, target: str = "") -> None:
        self.power_off()

    def power_off(self) -> None:
        self.mount_table.unmount_all()
        self.sync()
        if self._state.next_properties and not read_bcb(self).command:
            current = self._slot_properties() if self._state.slot else self._state.properties
            current.update(self._state.next_properties)
            self._state.next_properties = {}
            self.store.replace(STATE_FILE, self._state.encode())

    def close(self) -> None:
        if self._lock < 0:
            return
        self._lock = -1
        with self._held:
            self._release_volumes()
            self.sync()
            if not self._read_only:
                self.mount_table.collect_garbage(self.partitions(), self.open_base)

    def _scratch_folder(self, held: ExitStack) -> Path:
        """Reading needs mount points and a spool, so a read-only device has them elsewhere."""
        if not self._read_only:
            return self.folder
        scratch = held.enter_context(scratch_folder())
        (scratch / "run").mkdir()
        if (self.folder / RAMDISK_FOLDER).is_dir():
            copy_device(self.folder / RAMDISK_FOLDER, scratch / RAMDISK_FOLDER)
        return scratch

    def _require_writable(self) -> None:
        if self._read_only:
            raise DeviceError(
                f"{self.folder} is read-only for this user, so the device can only be looked at. "
                "Work on a copy of the folder"
            )

    def _finish_interrupted_work(self) -> None:
        if not self._read_only:
            self.mount_table.finish_interrupted_work()
        elif any(self.folder.glob(f"{CHANGES_FOLDER}/*/undo.[0-9]*")):
            self._require_writable()  # an image is half written

    def _slot_properties(self) -> dict[str, str]:
        slot = self._state.slot
        return self._state.slot_properties.setdefault(slot, {}) if slot else {}

    def _ramdisk(self) -> JournalVolume:
        return JournalVolume(self._scratch, RAMDISK_FOLDER, MAX_RAMDISK)

    def _load_volumes(self) -> None:
        self.files.mounts = {"/": Mount("rootfs", self._ramdisk())}
        self._attach_fixed_volumes()

    def _attach_fixed_volumes(self) -> None:
        if not self.files.names("/"):
            self._populate_ramdisk()
        staging = JournalVolume(Store(self.folder, durable=False), "run/staging", TIB)
        self.files.mounts[STAGING] = Mount("staging", staging, self._read_only)
        if self.fstab.at(SD_CARD) is None:
            card = JournalVolume(self.store, f"{VOLUMES_FOLDER}/sdcard", TIB)
            self.files.mounts[SD_CARD] = Mount("sd-card", card, self._read_only)

    def _populate_ramdisk(self) -> None:
        mount_points = [entry.mount_point for entry in self.fstab if entry.is_mountable]
        for folder in "/dev", "/etc", "/sbin", "/tmp", SD_CARD, STAGING, *mount_points:
            self.files.make_directories(folder)
        properties = "".join(f"{key}={value}\n" for key, value in self.properties().items())
        self.files.write("/default.prop", [to_bytes(properties)])
        self.files.write("/etc/recovery.fstab", [to_bytes(str(self.fstab))])

    def _release_volumes(self) -> None:
        try:
            self.mount_table.unmount_all()
        finally:
            for mount in self.files.mounts.values():
                mount.volume.close()

    def _remount(self, mounts: _Mounts) -> None:
        self._finish_interrupted_work()
        for mount_point, name, read_only in mounts:
            # It may have been overwritten meanwhile. Whoever needs it tries again, and reports it.
            with suppress(OSError, DeviceError):
                self.mount_table.mount(name, mount_point, "auto", read_only)
