"""The ramdisk's size, and the least memory in which QEMU installs a block incremental from it.

python -m benchmarks.ramdisk, after .ci/fetch-kernel
"""

import contextlib
import io
import tempfile
from pathlib import Path

from keys.generate import generate_key
from keys.signing import key_paths
from otatools.ramdisk.archive import COMPRESSORS
from otatools.ramdisk.build import RamdiskSpec, build_ramdisk
from tests.support.builds import build, noise, properties, prose, write_tree
from tests.support.qemu import Board, Disk, find_kernel
from updater.base.sizes import MIB, format_size
from updater.device.fstab import parse_fstab

FSTAB = b"/cache ext4 /dev/block/by-name/cache\n/system ext4 /dev/block/by-name/system\n"
MEMORY_SIZES = 288, 256, 224, 192
OLD = prose(4 * MIB)
NEW = OLD.replace(b"abc", b"cba") + noise(96 * MIB)


def installs(board, package, memory, parameters):
    board.disk.make_ext4("cache", {"update.zip": package})
    board.disk.write("system", OLD.ljust(len(NEW), b"\0"))
    board.disk.ask_recovery_for("--update_package=/cache/update.zip")
    with contextlib.suppress(AssertionError), contextlib.redirect_stdout(io.StringIO()):
        board.boot(*parameters, memory=f"{memory}M")
    return board.disk.read("system").startswith(NEW)


def main(folder):
    kernel, modules = find_kernel()
    generate_key(key := folder / "key")
    spec = RamdiskSpec(
        parse_fstab(FSTAB),
        {"key": key_paths(key)[1].read_bytes()},
        properties(1),
        module_folder=modules,
        modules=["virtio_pci", "virtio_blk"],
    )
    ramdisk = build_ramdisk(spec)
    for compression in COMPRESSORS:
        with (folder / compression).open("wb") as output:
            ramdisk.write(output, compression)
            print(f"{compression}: {format_size(output.tell())}", flush=True)

    old = write_tree(folder / "old", {"system.img": OLD})
    new = write_tree(folder / "new", {"system.img": NEW})
    builds = {"properties": properties(2), "source_properties": properties(1)}
    package = build(key, new, old, "block", **builds).read_bytes()
    disk = Disk(folder / "disk.img", {"misc": 1, "cache": 160, "system": 104})
    board = Board(kernel, folder / "gzip", disk)
    for parameters in [], ["rootfstype=ramfs"]:
        for memory in MEMORY_SIZES:
            done = installs(board, package, memory, parameters)
            print(memory, "MiB", *parameters, "installs" if done else "fails", flush=True)
            if not done:
                break


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
