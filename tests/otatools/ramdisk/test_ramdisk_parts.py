import gzip
import io
import lzma
import os

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from otatools.ramdisk.archive import Ramdisk
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.kernel_modules import KernelModules
from tests.support.commands import needs, run

PACKERS = {"": bytes, ".gz": gzip.compress, ".xz": lzma.compress, ".zst": zstandard.compress}
UNPACKERS = {
    "none": bytes,
    "gzip": gzip.decompress,
    "xz": lzma.decompress,
    "zstd": lambda data: zstandard.decompress(data, 1 << 20),
}


@needs("cpio")
@pytest.mark.parametrize("compression", UNPACKERS)
def test_cpio_unpacks_the_archive(tmp_path, compression):
    ramdisk, output = Ramdisk(), io.BytesIO()
    ramdisk.add_link("/lib", "usr/lib")
    ramdisk.add_file("/lib/é/one", b"replaced")
    ramdisk.add_file("lib/../../../usr/lib/é/one", b"12345", 0o750)
    ramdisk.write(output, compression)

    run("cpio", "-i", input=UNPACKERS[compression](output.getvalue()), cwd=tmp_path)

    assert sorted(os.listdir(tmp_path)) == ["lib", "usr"]
    assert (tmp_path / "lib/é/one").read_bytes() == b"12345"
    assert (tmp_path / "usr/lib/é/one").stat().st_mode == 0o100750


@pytest.mark.parametrize("path", ["/", "/etc", "/etc/file/below", "/loop/below"])
def test_files_and_folders_do_not_replace_each_other(path):
    ramdisk = Ramdisk()
    ramdisk.add_file("/etc/file", b"")
    ramdisk.add_link("/loop", "loop")
    with pytest.raises(RamdiskError, match="folder"):
        ramdisk.add_file(path, b"")


def module(*fields):
    return b"\x7fELF\0" + b"".join(field.encode() + b"\0" for field in fields)


def kernel(folder, modules, suffix=""):
    (folder / "kernel").mkdir(exist_ok=True)
    (folder / "modules.builtin").write_text("kernel/drivers/mmc/mmc-block.ko\n")
    for name, data in modules.items():
        (folder / f"kernel/{name}.ko{suffix}").write_bytes(PACKERS[suffix](data))
    return KernelModules(folder)


@pytest.mark.parametrize("suffix", PACKERS)
def test_modules_come_after_those_they_need(tmp_path, suffix):
    modules = {
        "ext4": module("softdep=pre: crypto-crc32c post: unused", "depends=jbd2,dm-mod"),
        "jbd2": module("depends=dm-mod,ext4"),
        **{name: module("depends=") for name in ("dm-mod", "crc32c_generic", "unused")},
    }
    chosen = kernel(tmp_path, modules, suffix).select(["mmc_block", "ext4"], optional=["f2fs"])

    assert list(chosen) == ["dm_mod", "jbd2", "crc32c_generic", "ext4"]
    assert chosen["ext4"] == modules["ext4"]


def test_a_wrong_module_or_folder_is_named(tmp_path):
    (tmp_path / "6.1").mkdir()
    modules = kernel(tmp_path / "6.1", {"virtio_blk": module()})
    with pytest.raises(RamdiskError, match="no module virtio_block; it has virtio_blk"):
        modules.select(["virtio-block"], optional=[])
    with pytest.raises(RamdiskError, match="lib/modules/VERSION"):
        KernelModules(tmp_path)


@pytest.mark.parametrize("suffix", PACKERS)
@given(at=st.integers(0, 60), noise=st.binary(max_size=8))
def test_a_damaged_module_is_refused_or_still_elf(tmp_path, suffix, at, noise):
    modules = kernel(tmp_path, {"ext4": module("depends=jbd2")}, suffix)
    path = tmp_path / f"kernel/ext4.ko{suffix}"
    path.write_bytes(path.read_bytes()[:at] + noise)
    try:
        chosen = modules.select(["ext4"], optional=[])
    except RamdiskError:
        return
    assert chosen["ext4"].startswith(b"\x7fELF")
