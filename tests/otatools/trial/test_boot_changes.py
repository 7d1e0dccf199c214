"""What a run reports of a boot image that an installer has repacked."""

import stat

from recovery.testing import run
from tests.support.devices import BY_NAME, write_zip
from updater.images.boot_image import BootImage, compress_ramdisk
from updater.images.cpio import TRAILER, CpioEntry


def boot_image(*entries):
    listed = (*entries, CpioEntry(TRAILER, 0))
    archive = b"".join(entry.encode(inode) for inode, entry in enumerate(listed))
    return BootImage(b"kernel", compress_ramdisk(archive)).pack()


def file(name):
    return CpioEntry(name, stat.S_IFREG | 0o644, b"text")


def test_a_ramdisk_packed_with_find_and_cpio_differs_only_by_its_files(tmp_path):
    old = tmp_path / "old"
    old.mkdir()
    (old / "boot.img").write_bytes(boot_image(file("init")))
    new = boot_image(CpioEntry(".", stat.S_IFDIR | 0o755), file("./init"), file("./.backup"))
    script = f'package_extract_file("boot.img", "{BY_NAME}boot");'
    write_zip(tmp_path / "kernel.zip", script, {"boot.img": new})

    with run(tmp_path / "kernel.zip", source=old) as result:
        assert ": added ramdisk/.backup\n" in repr(result)
