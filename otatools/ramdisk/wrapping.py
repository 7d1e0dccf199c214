"""Wraps a kernel and a ramdisk in one file: Android's boot image, or U-Boot's FIT."""

from dataclasses import dataclass, replace

from otatools.device_tree import DEVICE_TREE_MAGIC
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.fit import pack_fit
from updater.base.sizes import MIB, round_up
from updater.images.boot_image import BootImage, decompress_part
from updater.package.kind import HEAD_SIZE, FileKind, file_kind

_ARM64_MAGIC = b"ARM\x64"
_U_BOOT_NAMES = {"AArch64": "arm64", "ARM": "arm", "x86-64": "x86_64", "RISC-V": "riscv"}
_LAST_HEADER_WITH_DEVICE_TREE = 2


@dataclass(frozen=True)
class Wrapping:
    """Refuses at once what could not be packed, as the ramdisk takes a while to build."""

    format: str  # "boot" or "fit"
    architecture: str  # as an ELF machine
    kernel: bytes
    device_tree: bytes | None = None
    load_address: int | None = None
    cmdline: str = ""
    header_version: int | None = None

    def __post_init__(self) -> None:
        if self.device_tree is not None and not self.device_tree.startswith(DEVICE_TREE_MAGIC):
            raise RamdiskError("--dtb is no compiled device tree; dtc makes one from a .dts")
        if self.architecture == "AArch64" and decompress_part(self.kernel)[56:60] != _ARM64_MAGIC:
            raise RamdiskError("the kernel is no arm64 Image, plain or compressed")
        if (
            self.format == "fit"
            and file_kind(self.kernel[:HEAD_SIZE]) is not FileKind.GZIP
            and decompress_part(self.kernel) != self.kernel
        ):
            raise RamdiskError("U-Boot cannot read the kernel's kind of lz4; unpack it first")
        self.around(b"")

    def around(self, ramdisk: bytes) -> bytes:
        if self.format == "fit":
            assert self.load_address is not None
            cpu = _U_BOOT_NAMES.get(self.architecture, self.architecture.lower())
            return pack_fit(self.kernel, ramdisk, self.device_tree, cpu, self.load_address)
        try:
            return self._boot_image(ramdisk).pack()
        except ValueError as error:
            raise RamdiskError(f"cannot make a boot image: {error}") from error

    def _boot_image(self, ramdisk: bytes) -> BootImage:
        version = self.header_version
        if self.device_tree is not None:
            if version not in (None, _LAST_HEADER_WITH_DEVICE_TREE):
                raise ValueError(f"header version {version} has no place for --dtb; 2 has")
            version = _LAST_HEADER_WITH_DEVICE_TREE
        image = BootImage(self.kernel, ramdisk, b"", self.device_tree or b"", self.cmdline)
        if self.load_address is not None:
            image = replace(image, base=self.load_address - image.kernel_offset)
        # mkbootimg's offsets suit small kernels, and would put our parts on top of each other.
        ramdisk_at = max(image.ramdisk_offset, _after(image.kernel_offset + self._kernel_memory()))
        return replace(
            image,
            header_version=version or 0,
            ramdisk_offset=ramdisk_at,
            dtb_offset=max(image.dtb_offset, _after(ramdisk_at + len(ramdisk))),
        )

    def _kernel_memory(self) -> int:
        """An arm64 kernel states it. Others unpack themselves beside their packed form."""
        kernel = decompress_part(self.kernel)
        if kernel[56:60] == _ARM64_MAGIC:
            return max(len(kernel), int.from_bytes(kernel[16:24], "little"))
        return 5 * len(kernel)


def _after(offset: int) -> int:
    return round_up(offset, 2 * MIB)
