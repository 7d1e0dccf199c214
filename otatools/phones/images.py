"""The images in a stock phone's partitions, which tools can patch and nothing can boot."""

import struct
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from edify.text import to_bytes
from otatools.device_tree import flatten
from otatools.phones.phone import FOLDER, BootSettings, ImageKind, StockFile
from otatools.phones.properties import RELEASE
from updater.errors import DeviceError
from updater.images.boot_image import BootImage, compress_ramdisk
from updater.images.cpio import TRAILER, CpioEntry, padded

_PAGE_SIZE = 4096
_DEVICE_TREE_FROM = 2
_DEVICE_TREE = {"model": "virtual"}
_VBMETA_SIZE = 256


class StockImages:
    def __init__(
        self,
        settings: BootSettings,
        properties: Mapping[str, str],
        ramdisk: Mapping[str, StockFile],
        has_init_boot: bool,
    ) -> None:
        self._settings = settings
        self._has_init_boot = has_init_boot
        self._whole = BootImage(
            kernel=_kernel(properties.get("ro.kernel.version", "4.4.0")),
            ramdisk=self._ramdisk(ramdisk),
            dtb=flatten(_DEVICE_TREE) if settings.header_version >= _DEVICE_TREE_FROM else b"",
            cmdline=settings.cmdline,
            header_version=settings.header_version,
            pagesize=_PAGE_SIZE,
            os_version=properties.get(RELEASE, ""),
            os_patch_level=properties.get("ro.build.version.security_patch", ""),
        )

    def make(self, kind: ImageKind, partition: str) -> bytes:
        try:
            return self._make(kind, partition)
        except ValueError as error:
            raise DeviceError(f"the phone's {partition} cannot be made: {error}") from None

    def _make(self, kind: ImageKind, partition: str) -> bytes:
        whole = self._whole
        match kind:
            case ImageKind.BOOT:
                return (replace(whole, ramdisk=b"") if self._has_init_boot else whole).pack()
            case ImageKind.INIT_BOOT:
                return replace(whole, kernel=b"", cmdline="").pack()
            case ImageKind.VENDOR_BOOT:
                modules = {"/lib/modules/modules.load": StockFile.of_text("")}
                folders = dict.fromkeys(("/lib", "/lib/modules"), FOLDER)
                return replace(whole, ramdisk=self._ramdisk(folders | modules)).pack_vendor_boot()
            case ImageKind.VBMETA:  # version 1.0, with no signature and no descriptors
                return padded(struct.pack(">4s2I", b"AVB0", 1, 0), _VBMETA_SIZE)
            case ImageKind.FIRMWARE:  # the slots differ, as they do after an update
                return to_bytes(f"stock firmware of {partition}\n")

    def _ramdisk(self, files: Mapping[str, StockFile]) -> bytes:
        entries = [_entry(path, file) for path, file in sorted(files.items())]
        pieces = (one.encode(inode) for inode, one in enumerate([*entries, CpioEntry(TRAILER, 0)]))
        return compress_ramdisk(b"".join(pieces), use_lz4=self._settings.uses_lz4)


def _entry(path: str, file: StockFile) -> CpioEntry:
    data = file.contents.read_bytes() if isinstance(file.contents, Path) else file.contents
    return CpioEntry(path[1:], file.type.mode_bits | file.mode, data, file.uid, file.gid)


def _kernel(version: str) -> bytes:
    """Has the header of an uncompressed arm64 Image, and the strings that installers look for."""
    header = struct.pack("<8x2Q32x4s4x", 0, _PAGE_SIZE, b"ARM\x64")
    strings = f"Linux version {version} (stock@virtual) #1 SMP PREEMPT\n\0skip_initramfs\0"
    return padded(header + to_bytes(strings), _PAGE_SIZE)
