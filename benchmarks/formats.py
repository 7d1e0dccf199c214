"""Speed of the patch formats, the hash tree and FEC on one core, in CPU time."""

import random
import sysconfig
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks.timing import time_function
from tests.support.dex_programs import dex_program
from tests.support.elf_programs import MACHINES, elf_program
from tests.support.erofs_files import Change
from tests.support.patch_inputs import edited
from tests.support.puffin import make_zip, puffdiff_parts, wrap
from tests.support.zucchini import make_patch
from updater.base.sizes import KIB, MIB
from updater.patch import puff
from updater.patch.bsdiff import apply_bsdiff, make_bsdiff
from updater.patch.fec import Fec
from updater.patch.hash_tree import HashTree, reader
from updater.patch.lz4diff import apply_lz4diff
from updater.patch.puffdiff import apply_puffdiff
from updater.patch.zucchini import apply_zucchini

Work = tuple[str, str, int, Callable[[], object]]  # a name, which bytes count, and how many


def speeds() -> Iterator[tuple[str, str, float]]:
    """In bytes a second."""
    old = _programs(8 * MIB)
    new = edited(old, edits=2000)
    for group in _bsdiff(old, new), _lz4diff(old, new), _puffdiff(old), _zucchini(), _verity():
        for name, counted, size, work in group:
            yield name, counted, size / time_function(work)


def _programs(size: int) -> bytes:
    """Machine code and data, as in a system image: the start of the installed extension modules."""
    data = bytearray()
    for path in sorted(Path(sysconfig.get_path("platlib")).rglob("*.so")):
        if len(data) < size:
            data += path.read_bytes()[:MIB]
    return bytes(data[:size])


def _bsdiff(old: bytes, new: bytes) -> Iterator[Work]:
    yield "Making bsdiff", "target", len(new), partial(make_bsdiff, old, new)
    yield "bsdiff", "output", len(new), partial(apply_bsdiff, old, make_bsdiff(old, new))
    block = old[: 4 * KIB]
    patches = [make_bsdiff(block, edited(block))] * 2000
    size = len(patches) * len(block)
    yield (
        "bsdiff, 4 KiB at a time",
        "output",
        size,
        lambda: [apply_bsdiff(block, p) for p in patches],
    )


def _lz4diff(old: bytes, new: bytes) -> Iterator[Work]:
    for name, level in ("lz4", None), ("lz4hc level 9", 9):
        change = Change(old, new, hc_level=level)
        work = partial(apply_lz4diff, change.source, change.patch)
        yield f"LZ4DIFF, {name}", "output", len(change.target), work


def _puffdiff(data: bytes) -> Iterator[Work]:
    for entry_size in MIB, 8 * KIB:
        files = {str(at): data[at : at + entry_size] for at in range(0, len(data), entry_size)}
        changed = {name: edited(files[name]) for name in list(files)[::4]}
        old, new = make_zip(files), make_zip(files | changed)
        patch = wrap(*puffdiff_parts(old, new, partial(make_bsdiff, use_brotli=True)))
        name, size = f"PUFFDIFF, a zip of {entry_size // KIB} KiB entries", len(new[0])
        yield name, "output", size, partial(apply_puffdiff, old[0], patch, size)

    archive, [(start, bits)] = make_zip({"one": data[:MIB]})
    stream = archive[start // 8 : (start + bits) // 8]

    def round_trip() -> None:
        puff.huff(puff.puff(stream, 0, 8 * MIB), 0, len(stream))

    yield "Puffing and back, without the C extension", "output", len(stream), round_trip


def _zucchini() -> Iterator[Work]:
    """The programs are generated, and dense with references."""
    makers = [partial(elf_program, name, blocks=60000) for name in MACHINES]
    for make in *makers, partial(dex_program, count=4000):
        old, new = make(0), make(1)
        size = len(new.data)
        name = f"ZUCCHINI, {new.format.decode().strip()} of {size / 1e6:.1f} MB"
        yield name, "output", size, partial(apply_zucchini, old.data, make_patch(old, new), size)


def _verity() -> Iterator[Work]:
    size = 128 * MIB
    read = reader(random.Random(0).randbytes(size))
    yield "FEC, 2 roots", "input", size, lambda: list(Fec(size).pieces(read))
    yield "Hash tree, SHA-256", "input", size, lambda: HashTree(size).build(read)
