"""Putting a phone's files and images on a device, whose layout need not be the phone's own."""

from collections.abc import Collection, Mapping
from pathlib import Path

from edify.text import to_text
from otatools.contents.unpacking.names import without_slot
from otatools.phones.images import StockImages
from otatools.phones.phone import FOLDER, ImageKind, Phone, StockFile
from otatools.phones.reading import DATA_FOLDER
from otatools.phones.stock_list import save_stock_list
from updater.base.sizes import MIB
from updater.device.base import BY_NAME, Device
from updater.device.files import Attributes, FileType, is_below, parent_of
from updater.device.fstab import SYSTEM, Fstab, FstabEntry
from updater.device.transfer import push
from updater.device.virtual.device import VirtualDevice
from updater.errors import DeviceError

Files = dict[str, StockFile]

# Each is a partition, to which /system has a link, or else a folder in /system.
BESIDE_SYSTEM = ("/vendor", "/product", "/system_ext")

_WITH_STOCK = (SYSTEM, *BESIDE_SYSTEM, "/data")
_LEAST_VOLUME = 4 * MIB  # to hold that
_LABELS = {"/vendor": "vendor_file", "/data": "system_data_file"}
_ROOT_FOLDERS = ("/data", "/dev", "/proc", "/sbin", "/sys", SYSTEM)
_OF_VENDOR = ("ro.vendor.", "ro.product.vendor.")
_FROM_THE_BOOT = ("ro.boot.", "ro.kernel.")


def stock(
    device: VirtualDevice, phone: Phone, left_blank: Collection[str], in_system: Collection[str]
) -> None:
    """`left_blank` are partitions, with no slot suffix, and mount points, that get nothing.

    `in_system` are those of BESIDE_SYSTEM that are folders there, even if they have a partition.
    """
    files = {**_generated(device, phone), **phone.files}
    points = {entry.mount_point for entry in device.fstab if entry.is_mountable}
    files |= _beside_system(files, points - set(in_system))
    by_volume: dict[str, Files] = {}
    for path, file in files.items():
        holders = (point for point in (SYSTEM, *BESIDE_SYSTEM, *points) if is_below(path, point))
        by_volume.setdefault(max(holders, key=len, default="/"), {})[path] = file
    root = _with_parents(dict.fromkeys(_ROOT_FOLDERS, FOLDER) | by_volume.pop("/", {}))
    for point in BESIDE_SYSTEM:
        if linked := files.get(SYSTEM + point):
            root[point] = (
                FOLDER if linked.type is FileType.SYMLINK else StockFile.of_link(SYSTEM + point)
            )
    made: dict[str, list[str]] = {}
    for point, own in by_volume.items():
        if point == SYSTEM and phone.system_as_root:
            made |= _fill(
                device, point, root if point in left_blank else root | own, "", left_blank
            )
        elif point not in left_blank:
            made |= _fill(device, point, own, point, left_blank)
    save_stock_list(device, made)
    if phone.system_as_root:  # the first stage of init only mounts the rest
        root = {path: file for path, file in root.items() if path in ("/init", *_ROOT_FOLDERS)}
    else:
        root = {"/default.prop": StockFile.of_text("ro.secure=1\nro.debuggable=0\n")} | root
    root.setdefault("/fstab.virtual", _androids_fstab(device))
    _flash_images(device, phone, root, left_blank)


def _generated(device: Device, phone: Phone) -> Files:
    def build_prop(of_vendor: bool) -> StockFile:
        lines = (
            f"{key}={value}\n"
            for key, value in sorted(device.properties().items())
            if key.startswith(_OF_VENDOR) == of_vendor and not key.startswith(_FROM_THE_BOOT)
        )
        return StockFile.of_text("".join(lines))

    files = {"/system/build.prop": build_prop(False)}
    if any(partition.mount == "/vendor" for partition in phone.partitions.values()):
        files["/vendor/build.prop"] = build_prop(True)
        files["/vendor/etc/fstab.virtual"] = _androids_fstab(device)
    if phone.has_magisk:
        functions = (DATA_FOLDER / "util_functions.sh").read_bytes()
        busybox = b'#!/sbin/sh\nexec /sbin/busybox "$@"\n'
        files["/data/adb/magisk/util_functions.sh"] = StockFile(FileType.FILE, functions, 0o755)
        files["/data/adb/magisk/busybox"] = StockFile(FileType.FILE, busybox, 0o755)
        files["/data/adb/modules"] = FOLDER
    return files


def _androids_fstab(device: Device) -> StockFile:
    """Asks for verity and encryption, as a stock one does: some installers exist to undo that."""
    entries = []
    flags: tuple[str, ...]
    for entry in device.fstab:
        point = SYSTEM if entry == device.fstab.system else entry.mount_point
        if point in (SYSTEM, *BESIDE_SYSTEM):
            options, flags = "ro,barrier=1", ("wait", "avb" if device.slot else "verify")
        else:
            options = "noatime,nosuid,nodev,barrier=1" if entry.is_mountable else ""
            flags = ("wait", "check", "fileencryption=ice") if point == "/data" else ("wait",)
        entries.append(FstabEntry(entry.device, point, entry.fs_type, options, flags + entry.flags))
    return StockFile.of_text(str(Fstab(entries)))


def _beside_system(files: Files, mount_points: Collection[str]) -> Files:
    added = {}
    for point in BESIDE_SYSTEM:
        own = {path: file for path, file in files.items() if is_below(path, point)}
        if own and point in mount_points:
            added[SYSTEM + point] = StockFile.of_link(point)
        elif own:
            added |= {SYSTEM + path: file for path, file in ({point: FOLDER} | own).items()}
    return {path: file for path, file in added.items() if path not in files}


def _fill(
    device: Device, point: str, files: Files, top: str, left_blank: Collection[str]
) -> dict[str, list[str]]:
    """Returns what it made, by partition. `top` is Android's path for the volume's own root."""
    entry = device.fstab.system if point == SYSTEM else device.fstab.at(point)
    if entry is None:
        return {}
    name = device.find_partition(entry.source(device.slot_suffix))
    is_blank = name.removesuffix(device.slot_suffix) in left_blank
    if is_blank or (point in _WITH_STOCK and device.partitions()[name].size < _LEAST_VOLUME):
        return {}
    placed = {
        entry.mount_point + path.removeprefix(top): file
        for path, file in sorted(_with_parents(files).items())
        if path != top and is_below(path, top or "/")
    }
    with device.mounted(entry.mount_point):
        label = f"u:object_r:{_LABELS.get(point, 'system_file')}:s0"
        device.files.set_attributes(entry.mount_point, Attributes(label=label))
        for path, file in placed.items():
            try:
                _make(device, path, file)
            except OSError as error:
                raise DeviceError(f"the phone's {path} cannot be made: {error.strerror}") from None
    return {name: list(placed)}


def _make(device: Device, path: str, file: StockFile) -> None:
    files = device.files
    if isinstance(file.contents, Path):
        push(device, file.contents, path, lambda _fraction: None)
    elif file.type is FileType.DIRECTORY:
        files.make_directory(path)
    elif file.type is FileType.SYMLINK:
        files.symlink(to_text(file.contents), path)
    else:
        files.write(path, [file.contents], file.mode)
    if file.uid or file.gid or file.label or isinstance(file.contents, Path):
        files.set_attributes(path, Attributes(file.uid, file.gid, file.mode, label=file.label))


def _flash_images(device: Device, phone: Phone, root: Files, left_blank: Collection[str]) -> None:
    sizes = {name: one.size for name, one in device.partitions().items()}
    wanted = {}
    for name in sizes:
        bare = without_slot(name) if device.slot else name
        partition = phone.partitions.get(bare) or phone.partitions.get(bare.lower())
        if partition and partition.image and bare not in left_blank and sizes[name]:
            wanted[name] = partition.image
    has_init_boot = ImageKind.INIT_BOOT in wanted.values()
    images = StockImages(phone.boot, device.properties(), root, has_init_boot)
    for name, image in wanted.items():
        if isinstance(image, Path):
            push(device, image, BY_NAME + name, lambda _fraction: None)
        elif len(data := images.make(image, name)) <= sizes[name]:
            with device.open_partition(name, writable=True) as opened:
                opened.write(0, data)


def _with_parents(files: Mapping[str, StockFile]) -> Files:
    whole = dict(files)
    for path in files:
        while (path := parent_of(path)) != "/" and path not in whole:
            whole[path] = FOLDER
    return whole
