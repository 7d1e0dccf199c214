"""What the sandbox adds to the commands of a shell installer."""

import shutil
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from tests.support.arm_programs import arm_program
from tests.support.devices import Phone
from tests.support.programs import shell

_DD = "dd if=/dev/zero of=out bs=512 count=131072 2> /dev/null"
_WORK = {
    "`dd` of 64 MiB in blocks of 512 bytes": (_DD, _DD),
    "The same with `ibs` and `obs`, so one write for each block": (
        _DD.replace("bs=512", "ibs=512 obs=512"),
    )
    * 2,
    "500 commands": ("b=$(which busybox); for i in $(seq 500); do $b true; done",) * 2,
    "100 ARM programs": tuple(
        f"for i in $(seq 100); do {emulator} ./arm; done"
        for emulator in ("qemu-aarch64-static", "")
    ),
}


def host_and_sandbox(folder: Path, key: Path) -> Iterator[tuple[str, float, float]]:
    """Yields each piece of work, and the least of three times on the host and in the sandbox."""
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    (folder / "arm").write_bytes(arm_program("arm64"))
    (folder / "arm").chmod(0o755)
    with Phone(folder / "phone", key).open() as device:
        device.files.write("/tmp/arm", [arm_program("arm64")], 0o755)
        for name, (outside, inside) in _WORK.items():
            times = []
            for _ in range(3):
                start = time.perf_counter()
                subprocess.run(["busybox", "sh", "-ec", outside], cwd=folder, check=True)
                middle = time.perf_counter()
                shell(device, f"cd /tmp; {inside}")
                times.append((middle - start, time.perf_counter() - middle))
            yield name, min(each[0] for each in times), min(each[1] for each in times)
    shutil.rmtree(folder)
