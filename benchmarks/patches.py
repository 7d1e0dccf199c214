"""Speed of the patch formats on one core. From the project's root: python -m benchmarks.patches"""

import random
import sysconfig
import time
from collections.abc import Callable
from pathlib import Path

from tests.support.erofs_files import Change
from tests.support.patch_inputs import edited
from updater.patch.bsdiff import apply_bsdiff, make_bsdiff
from updater.patch.fec import Fec
from updater.patch.hash_tree import HashTree, reader
from updater.patch.lz4diff import apply_lz4diff
from updater.sizes import MIB


def report(name: str, size: int, work: Callable[[], object], runs: int = 3) -> None:
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    print(f"{name:48} {size / min(seconds) / 1e6:7.1f} MB/s")


def programs(size: int) -> bytes:
    """Machine code and data, as in a system image: the start of the installed extension modules."""
    data = bytearray()
    for path in sorted(Path(sysconfig.get_path("platlib")).rglob("*.so")):
        if len(data) < size:
            data += path.read_bytes()[:MIB]
    return bytes(data[:size])


def verity() -> None:
    size = 128 * MIB
    read = reader(random.Random(0).randbytes(size))
    report("FEC, 2 roots (input)", size, lambda: list(Fec(size).pieces(read)))
    report("hash tree, SHA-256 (input)", size, lambda: HashTree(size).build(read))


def bsdiff(old: bytes, new: bytes) -> None:
    patch = make_bsdiff(old, new)
    report("making bsdiff (target)", len(new), lambda: make_bsdiff(old, new), runs=1)
    report("bsdiff (output)", len(new), lambda: apply_bsdiff(old, patch))
    block, small = old[:4096], make_bsdiff(old[:4096], edited(old[:4096]))
    report(
        "bsdiff, 4 KiB at a time (output)",
        2000 * 4096,
        lambda: [apply_bsdiff(block, small) for _ in range(2000)],
    )


def lz4diff(name: str, change: Change) -> None:
    source, patch = change.source, change.patch
    report(f"LZ4DIFF, {name} (output)", len(change.target), lambda: apply_lz4diff(source, patch))


def main() -> None:
    verity()
    old = programs(8 * MIB)
    new = edited(old, edits=2000)
    bsdiff(old, new)
    lz4diff("lz4", Change(old, new, hc_level=None))
    lz4diff("lz4hc level 9", Change(old, new, hc_level=9))


if __name__ == "__main__":
    main()
