"""A board in QEMU: a GPT disk image, a kernel, and a serial console. It has no network."""

import contextlib
import lzma
import os
import platform
import select
import struct
import subprocess
import time
from pathlib import Path

from otatools.ramdisk.archive import Ramdisk
from tests.support.commands import environment, run
from updater.base.sizes import MIB
from updater.device.linux.partition import LinuxPartition

QEMU = "qemu-system-x86_64"
ARM_U_BOOT = Path("/usr/lib/u-boot/qemu_arm64/u-boot.bin")
CPU = "Nehalem"  # numpy's wheels need x86-64-v2, which QEMU's default lacks
MEMORY = "512M"
TIME_LIMIT = 600  # of one boot, on a machine that is busy with much else
RESTARTED, POWERED_OFF = "reboot: Restarting system", "reboot: Power down"
_PVH_ENTRY_NOTE = b"\x12\0\0\0Xen\0"


def find_kernel():
    """The image and module folder of what .ci/fetch-kernel unpacked, else of an installed one."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    fetched = os.environ.get("RECOVERY_TEST_KERNEL") or cache / "edify-recovery-test-kernel"
    for root in (Path(fetched), Path("/")) if platform.machine() == "x86_64" else ():
        for image in sorted(root.glob("boot/vmlinuz-*"), reverse=True):
            modules = root / "lib/modules" / image.name.removeprefix("vmlinuz-")
            if os.access(image, os.R_OK) and any(modules.glob("kernel/fs/f2fs/*")):
                return image, modules
    return None


def quick_to_boot(image, folder):
    """The kernel unpacked, if QEMU can start it so: emulating that is a quarter of each boot."""
    data = image.read_bytes()
    setup_sectors, (payload_offset,) = data[0x1F1] + 1, struct.unpack_from("<I", data, 0x248)
    with contextlib.suppress(lzma.LZMAError):
        elf = lzma.LZMADecompressor().decompress(data[setup_sectors * 512 + payload_offset :])
        if _PVH_ENTRY_NOTE in elf:
            (folder / "vmlinux").write_bytes(elf)
            return folder / "vmlinux"
    return image


class Disk:
    """Made and read with the host's own tools. Sizes are in MiB."""

    def __init__(self, path, sizes):
        self.path, self.extents, options, start = path, {}, [], 1
        for number, (name, size) in enumerate(sizes.items(), 1):
            self.extents[name] = start * MIB, size * MIB
            options += [f"--new={number}:{start}M:+{size}M", f"--change-name={number}:{name}"]
            start += size
        with path.open("wb") as image:
            image.truncate((start + 1) * MIB)
        run("sgdisk", *options, path)

    def read(self, name):
        offset, size = self.extents[name]
        with self.path.open("rb") as image:
            return os.pread(image.fileno(), size, offset)

    def write(self, name, data, at=0):
        offset, size = self.extents[name]
        assert at + len(data) <= size
        with self.path.open("r+b") as image:
            os.pwrite(image.fileno(), data, offset + at)

    def copy_of(self, name):
        copy = self.path.with_name(f"{name}.img")
        copy.write_bytes(self.read(name))
        return copy

    @contextlib.contextmanager
    def editing(self, name):
        """Yields a BlockDevice over a copy, which is then written back."""
        copy = self.copy_of(name)
        with LinuxPartition(name, str(copy), writable=True) as partition:
            yield partition
        self.write(name, copy.read_bytes())

    def make_ext4(self, name, files=()):
        tree = self.path.with_name(f"{name}-files")
        tree.mkdir(exist_ok=True)
        for path, data in dict(files).items():
            (tree / path).parent.mkdir(parents=True, exist_ok=True)
            (tree / path).write_bytes(data)
        offset, size = self.extents[name]
        options = "-F", "-t", "ext4", "-b", 4096, "-d", tree, "-E", f"offset={offset},nodiscard"
        run("mke2fs", *options, self.path, size // 4096)

    def debugfs(self, name, request):
        image = f"{self.path}?offset={self.extents[name][0]}"
        return run("debugfs", "-R", request, image).stdout

    def ask_recovery_for(self, *arguments):
        text = "".join(f"{line}\n" for line in ("recovery", *arguments))
        self.write("misc", (b"boot-recovery".ljust(64, b"\0") + text.encode()).ljust(2048, b"\0"))

    @property
    def bcb(self):
        return self.read("misc")[:2048]


class Board:
    def __init__(self, kernel, ramdisk, disk):
        self.kernel, self.ramdisk, self.disk = kernel, ramdisk, disk

    def add_files(self, files):
        """The kernel unpacks a second archive over the first."""
        extra = Ramdisk()
        for path, data in files.items():
            extra.add_file(path, data.encode() if isinstance(data, str) else data, 0o755)
        first, self.ramdisk = self.ramdisk.read_bytes(), self.disk.path.with_name("ramdisk")
        with self.ramdisk.open("wb") as output:
            output.write(first + bytes(-len(first) % 4))
            extra.write(output, "none")

    def command(self, *parameters, memory=MEMORY):
        """QEMU ends when the board restarts or stops."""
        command_line = " ".join(["console=ttyS0 quiet panic=-1 cryptomgr.notests", *parameters])
        return [
            *(QEMU, "-accel", "tcg", "-cpu", CPU, "-m", memory, "-nic", "none", "-no-reboot"),
            *("-nodefaults", "-display", "none", "-serial", "stdio"),
            *("-kernel", self.kernel, "-initrd", self.ramdisk, "-append", command_line),
            *("-drive", f"file={self.disk.path},format=raw,if=virtio,discard=unmap"),
        ]

    def boot(self, *parameters, cut_power_at=None, memory=MEMORY):
        """Returns what the console showed."""
        argv = self.command("androidboot.recovery.ui=plain", *parameters, memory=memory)
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(argv, env=environment(), **pipes) as qemu:
            try:
                console = _read_until(qemu.stdout.fileno(), cut_power_at)
            finally:
                qemu.kill()
        print(console)  # pytest shows it if the test fails
        assert "Kernel panic" not in console
        assert "Traceback" not in console
        return console


def _read_until(descriptor, text):
    console, deadline = "", time.monotonic() + TIME_LIMIT
    while text is None or text not in console:
        ready = select.select([descriptor], [], [], max(deadline - time.monotonic(), 0))[0]
        assert ready, f"timed out\n{console}"
        if not (chunk := os.read(descriptor, 1 << 16)):
            assert text is None, f"the board never showed {text!r}\n{console}"
            break
        console += chunk.decode(errors="replace").replace("\r", "")
    return console
