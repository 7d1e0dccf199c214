import gzip
import stat
import struct
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.base.source import BytesSource
from updater.images.boot_image import BootImage, compress_ramdisk, decompress_part
from updater.images.cpio import TRAILER, CpioEntry, read_cpio

IMAGE = BootImage(b"kernel" * 999, b"ramdisk", cmdline="quiet " * 100 + "splash")


def read(data):
    return BootImage.read(BytesSource(data))


@pytest.mark.parametrize("version", range(5))
def test_each_version_reads_back(version):
    image = replace(IMAGE, header_version=version, pagesize=4096, dtb=b"tree" * (version == 2))
    assert read(image.pack() + bytes(9000)) == image


def test_qualcomms_device_tree_has_its_size_where_the_version_is():
    data = bytearray(IMAGE.pack() + b"QCDT" * 512)
    struct.pack_into("<I", data, 40, 2048)
    assert read(bytes(data)) == replace(IMAGE, dtb=b"QCDT" * 512)


@given(st.integers(8, 47), st.binary(min_size=1, max_size=4), st.integers(0, 12000))
def test_a_damaged_image_is_read_or_refused(at, noise, length):
    data = bytearray(IMAGE.pack())
    data[at : at + len(noise)] = noise
    found = read(bytes(data[:length]))
    assert found is None or len(found.kernel) + len(found.ramdisk) <= length


@pytest.mark.parametrize("use_lz4", [False, True])
def test_a_ramdisk_reads_back(use_lz4):
    entries = [CpioEntry("a", stat.S_IFDIR | 0o755), CpioEntry("a/b", stat.S_IFREG, b"xyz", 1, 2)]
    archive = b"".join(one.encode(1) for one in [*entries, CpioEntry(TRAILER, 0)])
    assert list(read_cpio(decompress_part(compress_ramdisk(archive, use_lz4=use_lz4)))) == entries
    with pytest.raises(ValueError, match="no cpio entry"):
        list(read_cpio(archive[:-30]))


def test_a_device_tree_after_a_kernel_is_kept_and_a_broken_stream_is_left_alone():
    packed = gzip.compress(b"kernel")
    assert decompress_part(packed + b"tree") == b"kerneltree"
    assert decompress_part(packed[:-9]) == packed[:-9]


def test_a_vendor_boot_has_its_parts_where_bootimg_h_says():
    data = replace(IMAGE, dtb=b"tree", pagesize=4096).pack_vendor_boot()
    assert struct.unpack_from("<8s2I8xI", data) == (b"VNDRBOOT", 4, 4096, len(b"ramdisk"))
    assert struct.unpack_from("<2I8x3I", data, 2096) == (2128, len(b"tree"), 108, 1, 108)
    assert [data[at : at + 4] for at in (4096, 8192, 12288)] == [b"ramd", b"tree", b"\7\0\0\0"]
