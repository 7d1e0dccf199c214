"""Time and memory of `ota build`. From the project's root: python -m benchmarks.building [MIB]

The image has that many MiB of programs (default 128), and zeros up to 4 GiB where memory is the
question. Its successor has a few bytes inserted in every 8 MiB.
"""

import os
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

from keys.generate import generate_key
from updater.sizes import GIB, MIB

_OTA = Path(sysconfig.get_path("scripts")) / "ota"


def write_images(folder: Path, size: int) -> None:
    libraries = sorted(Path("/usr/lib").rglob("*.so*"))
    for name in "old", "new":
        (folder / name).mkdir()
    with (folder / "old/system.img").open("wb") as old:
        for path in libraries:
            if path.is_file() and not path.is_symlink() and old.tell() < size:
                with path.open("rb") as library:
                    old.write(library.read(4 * MIB))
        old.truncate(size)
    with (
        (folder / "old/system.img").open("rb") as old,
        (folder / "new/system.img").open("wb") as new,
    ):
        while piece := old.read(8 * MIB):
            new.write(piece[: 7 * MIB] + b"inserted" + piece[7 * MIB : -8])


def measure(label: str, output: Path, *argv: object) -> None:
    start = time.monotonic()
    process = subprocess.Popen([str(word) for word in argv], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{label} failed")
    cpu, wall = usage.ru_utime + usage.ru_stime, time.monotonic() - start
    print(
        f"{label:24} {wall:6.1f} s {cpu:6.1f} s of CPU {usage.ru_maxrss / 1024:5.0f} MiB of memory "
        f"{output.stat().st_size / MIB:8.2f} MiB",
        flush=True,
    )


def main(size: int) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        write_images(folder, size)
        generate_key(folder / "key")
        image, package = folder / "new/system.img", folder / "update.zip"
        build = _OTA, "build", "-k", folder / "key", folder / "new", package
        props = "--prop=ro.product.device=demo", "--prop=ro.build.date.utc=1"
        measure("xz -6 -T2", image.with_suffix(".img.xz"), "xz", "-6", "-T2", "-k", image)
        for kind in "ab", "block":
            measure(f"full {kind}", package, *build, *props, "--type", kind)
            measure(
                f"incremental {kind}", package, *build, *props, "--type", kind, "-i", folder / "old"
            )
        os.truncate(image, 4 * GIB)
        for kind in "ab", "block":
            measure(f"full {kind}, 4 GiB", package, *build, *props, "--type", kind)


if __name__ == "__main__":
    main(int(sys.argv[1] if len(sys.argv) > 1 else 128) * MIB)
