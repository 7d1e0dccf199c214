"""Makes the files that the tutorials practise on: python examples/practice_files.py DIR

They are shaped like what people download, and hold nothing that a phone could use.
"""

import random
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

ANDROID = "META-INF/com/google/android"
LAUNCHER = Path(__file__).parent / "demo" / ANDROID / "update-binary"
ROOT_SCRIPT = """\
assert(getprop("ro.product.device") == "bacon");
ui_print("Installing su");
package_extract_file("xbin/Su", "/system/xbin/su");
set_metadata("/system/xbin/su", "uid", 0, "gid", 0, "mode", 06755);
ui_print("Done");
"""


def root_zip(folder: Path) -> None:
    """It was saved on Windows, misspells an entry, and never mounts /system."""
    with zipfile.ZipFile(folder / "root.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(LAUNCHER, f"{ANDROID}/update-binary")
        archive.writestr(f"{ANDROID}/updater-script", ROOT_SCRIPT.replace("\n", "\r\n"))
        archive.writestr("xbin/su", "This is not su.\n")


def otas(folder: Path, scratch: Path) -> None:
    """Makes a full A/B OTA inside a tar, and an incremental from that build to the next."""
    for build in "1", "2":
        (scratch / build).mkdir()
        for name, size in ("boot", 1 << 20), ("vendor", 2 << 20):
            same = random.Random(name).randbytes(size - 4096)
            (scratch / build / f"{name}.img").write_bytes(same + build.encode() * 4096)
    ota = Path(sys.executable).with_name("ota")
    build = ["build", "--type=ab", "--key=key", "--prop=ro.product.device=example"]
    build += ["--prop=ro.build.date.utc=1700000000"]
    for words in (
        ["keygen", "key"],
        [*build, "1", "ota.zip"],
        [*build, "--source=1", "2", folder / "incremental.zip"],
    ):
        subprocess.run([ota, *words], cwd=scratch, check=True, stdout=subprocess.DEVNULL)
    with tarfile.open(folder / "firmware.tgz", "w:gz") as archive:
        archive.add(scratch / "ota.zip", "firmware/ota.zip")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    target = Path(sys.argv[1]).resolve()
    target.mkdir(parents=True, exist_ok=True)
    root_zip(target)
    with tempfile.TemporaryDirectory() as temporary:
        otas(target, Path(temporary))
