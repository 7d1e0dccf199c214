import gzip
import struct

import pytest

from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.wrapping import Wrapping
from tests.support.commands import needs, run
from updater.base.sizes import MIB
from updater.base.source import BytesSource
from updater.images.boot_image import BootImage

KERNEL = struct.pack("<16xQ32x4s4x", 30 * MIB, b"ARM\x64") + b"kernel"
TREE = b"\xd0\x0d\xfe\xed tree"


@needs("dumpimage")
@pytest.mark.parametrize(("pack", "packing"), [(bytes, "uncompressed"), (gzip.compress, "gzip")])
def test_u_boots_tools_read_a_fit(tmp_path, pack, packing):
    parts = pack(KERNEL), b"a ramdisk", TREE
    fit = Wrapping("fit", "AArch64", parts[0], TREE, 0x80000).around(parts[1])
    (tmp_path / "fit").write_bytes(fit)

    listing = " ".join(run("dumpimage", "-l", tmp_path / "fit").text.split())

    assert f"Kernel Image Compression: {packing}" in listing
    assert "Architecture: AArch64 OS: Linux Load Address: 0x00080000" in listing
    assert "Kernel: kernel Init Ramdisk: ramdisk FDT: fdt" in listing
    for number, part in enumerate(parts):
        run("dumpimage", "-T", "flat_dt", "-p", number, "-o", "part", "fit", cwd=tmp_path)
        assert (tmp_path / "part").read_bytes() == part


def test_the_parts_of_a_boot_image_do_not_overlap_in_memory():
    ramdisk = bytes(3 * MIB)
    wrapping = Wrapping("boot", "AArch64", gzip.compress(KERNEL), TREE, 0x40080000, "quiet")

    packed = wrapping.around(ramdisk)

    image = BootImage.read(BytesSource(packed))
    assert (image.ramdisk, image.dtb, image.cmdline) == (ramdisk, TREE, "quiet")
    kernel_at, ramdisk_at = struct.unpack_from("<12xI4xI", packed)
    (tree_at,) = struct.unpack_from("<Q", packed, 1652)
    assert kernel_at == 0x40080000
    assert ramdisk_at >= kernel_at + 30 * MIB
    assert tree_at >= ramdisk_at + len(ramdisk)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"kernel": b"MZ an x86 kernel"}, "no arm64 Image"),
        ({"kernel": gzip.compress(KERNEL)[:-9] + b"damage"}, "kernel"),
        ({"device_tree": b"/dts-v1/;"}, "dtc makes one"),
        ({"device_tree": TREE, "header_version": 4}, "no place for --dtb"),
        ({"header_version": 2}, "needs a dtb"),
        ({"cmdline": "x" * 2000}, "cmdline has 2000 bytes"),
        ({"load_address": 1 << 40}, "does not fit"),
    ],
)
def test_what_cannot_be_packed_is_refused_before_the_ramdisk_is_built(options, complaint):
    with pytest.raises(RamdiskError, match=complaint):
        Wrapping("boot", "AArch64", **{"kernel": KERNEL, **options})
