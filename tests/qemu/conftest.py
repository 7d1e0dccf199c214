import shutil

import pytest

from keys.signing import key_paths
from tests.support.commands import SEARCH_PATH, run
from tests.support.devices import sign, write_zip
from tests.support.qemu import QEMU, Board, Disk, find_kernel, quick_to_boot

TOOLS = QEMU, "busybox", "sgdisk", "mke2fs", "debugfs", "mkfs.f2fs", "mkfs.fat"
PARTITIONS = {
    "misc": 1,
    "boot": 4,
    "system": 16,
    "cache": 16,
    "userdata": 48,
    "metadata": 64,
    "firmware": 8,
    "super": 24,
}
FSTAB = """
/dev/block/by-name/misc                   /misc      emmc  defaults        defaults
/dev/block/by-name/boot                   /boot      emmc  defaults        defaults
/dev/block/platform/soc/by-name/system    /system    ext4  ro,barrier=1    wait
/dev/block/bootdevice/by-name/cache       /cache     ext4  nosuid,nodev    wait
/dev/block/vda5                           /data      ext4  nosuid,noatime  wait,length=-16384
/dev/block/by-name/metadata               /metadata  f2fs  defaults        wait
/dev/block/by-name/firmware               /firmware  vfat  shortname=lower wait
vendor                                    /vendor    ext4  ro              wait,logical
"""


@pytest.fixture(scope="session")
def kernel(tmp_path_factory):
    if missing := [tool for tool in TOOLS if not shutil.which(tool, path=SEARCH_PATH)]:
        pytest.skip(f"needs {', '.join(missing)}")
    image, modules = find_kernel() or pytest.skip("needs an x86-64 kernel: run .ci/fetch-kernel")
    return quick_to_boot(image, tmp_path_factory.mktemp("kernel")), modules


@pytest.fixture(scope="session")
def ramdisk(kernel, release_key, tmp_path_factory):
    folder = tmp_path_factory.mktemp("ramdisk")
    (folder / "fstab").write_text(FSTAB)
    adb = shutil.which("adb", path=SEARCH_PATH)
    run(
        *("recovery", "mkramdisk", "-o", folder / "ramdisk", "--compress", "none"),
        *("--fstab", folder / "fstab", "--key", key_paths(release_key)[1]),
        *("--prop", "ro.product.device=qemu", "--network", "lo=127.0.0.2/8"),
        *("--modules", kernel[1], "--module", "virtio_pci", "--module", "virtio_blk"),
        *(["--program", adb] if adb else []),
    )
    yield folder / "ramdisk"
    shutil.rmtree(folder)


@pytest.fixture
def board(kernel, ramdisk, tmp_path):
    yield Board(kernel[0], ramdisk, Disk(tmp_path / "disk.img", PARTITIONS))
    shutil.rmtree(tmp_path)  # it is large


@pytest.fixture
def package(tmp_path, release_key):
    """Makes the bytes of a signed package."""

    def make(*contents, **options):
        return sign(write_zip(tmp_path / "ota.zip", *contents, **options), release_key).read_bytes()

    return make
