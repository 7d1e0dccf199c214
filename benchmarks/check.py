"""The CPU time of `edify check`, as a multiple of `python -c "import lark"`.

Run with bytecode caching on: python -m benchmarks.check
"""

import resource
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

RUNS = 15
MOUNT = 'mount("ext4", "EMMC", "/dev/block/by-name/system", "/system");\n'
LINE = 'set_metadata("/system/bin/tool{}", "uid", 0, "gid", 2000, "mode", 0755);\n'


def cpu_seconds(*argv: str | Path) -> float:
    """The least of several runs."""
    times = []
    for _ in range(RUNS):
        before = resource.getrusage(resource.RUSAGE_CHILDREN)
        subprocess.run(argv, check=True, stdout=subprocess.DEVNULL)
        after = resource.getrusage(resource.RUSAGE_CHILDREN)
        times.append(after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return min(times)


def main() -> None:
    edify = Path(sysconfig.get_path("scripts"), "edify")
    base = cpu_seconds(sys.executable, "-c", "import lark")
    print(f"import lark: {base * 1000:.0f} ms")
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "updater-script")
        for lines in 50, 9900:
            script.write_text(MOUNT + "".join(map(LINE.format, range(lines - 1))))
            seconds, size = cpu_seconds(edify, "check", script), script.stat().st_size
            print(
                f"{lines} lines, {size // 1000} kB: {seconds * 1000:.0f} ms, {seconds / base:.2f}x"
            )


if __name__ == "__main__":
    main()
