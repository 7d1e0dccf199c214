"""Speed of PUFFDIFF on one core. From the project's root: python -m benchmarks.puffdiff"""

from benchmarks.patches import programs, report
from tests.support.patch_inputs import edited
from tests.support.puffin import make_zip, puffdiff_parts, wrap
from updater.patch import puff, puffdiff
from updater.patch.bsdiff import make_bsdiff
from updater.sizes import KIB, MIB


def apply_to_zip(data: bytes, entry_size: int) -> None:
    files = {str(at): data[at : at + entry_size] for at in range(0, len(data), entry_size)}
    changed = {name: edited(files[name]) for name in list(files)[::4]}
    old, new = make_zip(files), make_zip(files | changed)
    patch = wrap(*puffdiff_parts(old, new, lambda a, b: make_bsdiff(a, b, use_brotli=True)))
    size = len(new[0])
    name = f"PUFFDIFF, zip of {entry_size // KIB} KiB entries (output)"
    report(name, size, lambda: puffdiff.apply_puffdiff(old[0], patch, size))


def python_round_trip(data: bytes) -> None:
    archive, [(start, bits)] = make_zip({"one": data})
    stream = archive[start // 8 : (start + bits) // 8]
    report(
        "puff and back, in Python (output)",
        len(stream),
        lambda: puff.huff(puff.puff(stream, 0, 8 * MIB), 0, len(stream)),
        runs=1,
    )


def main() -> None:
    print(f"codec: {puffdiff.puff.__module__}")
    data = programs(16 * MIB)
    apply_to_zip(data, MIB)
    apply_to_zip(data, 8 * KIB)
    python_round_trip(data[:MIB])


if __name__ == "__main__":
    main()
