"""Speed of ZUCCHINI on one core. From the project's root: python -m benchmarks.zucchini

The programs are generated, and dense with references.
"""

from benchmarks.patches import report
from tests.support.dex_programs import dex_program
from tests.support.elf_programs import MACHINES, elf_program
from tests.support.zucchini import Program, make_patch
from updater.patch.zucchini import apply_zucchini


def measure(old: Program, new: Program) -> None:
    patch, size = make_patch(old, new), len(new.data)
    name = f"ZUCCHINI, {new.format.decode().strip()} of {size / 1e6:.1f} MB (output)"
    report(name, size, lambda: apply_zucchini(old.data, patch, size))


def main() -> None:
    for name in MACHINES:
        measure(*(elf_program(name, version, blocks=60000) for version in (0, 1)))
    measure(*(dex_program(version, count=4000) for version in (0, 1)))


if __name__ == "__main__":
    main()
