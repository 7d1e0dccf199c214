import io
import random
import struct
import zipfile
import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.support.patch_inputs import damaged, edited, prose
from updater.patch.bsdiff import make_bsdiff
from updater.patch.deflate import Settings, deflate
from updater.patch.imgdiff import apply_imgdiff
from updater.patch.imgdiff_maker import make_imgdiff

FILES = {name: prose(40_000, seed) for seed, name in enumerate(["a.dex", "b.so", "c.xml", "d"])}


def zipped(files, level=6):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in files.items():
            method = zipfile.ZIP_STORED if name.endswith(".so") else zipfile.ZIP_DEFLATED
            archive.writestr(zipfile.ZipInfo(name), data, method, level)
    return buffer.getvalue()


def padded(data):
    return data + bytes(-len(data) % 4096)


def gzipped(data, flags=0, fields=b"", options=None):
    stream = deflate(data, options or Settings(9))
    header = b"\x1f\x8b\x08" + bytes([flags]) + bytes(6) + fields
    return header + stream + struct.pack("<II", zlib.crc32(data), len(data))


def patch_size(old, new):
    patch = make_imgdiff(old, new)
    assert patch.startswith(b"IMGDIFF2")
    assert apply_imgdiff(old, patch) == new
    return len(patch)


@pytest.mark.parametrize("level", [6, 9])
@pytest.mark.parametrize("wrap", [bytes, padded])
def test_a_zip_with_changed_moved_renamed_and_new_entries(level, wrap):
    changed = {
        "c.xml": edited(FILES["c.xml"]),
        "new": b"new",
        "empty": b"",
        "renamed": FILES["d"],
        "b.so": edited(FILES["b.so"]),
        "a.dex": edited(FILES["a.dex"]),
    }
    old, new = wrap(zipped(FILES, level)), wrap(zipped(changed, level))
    assert patch_size(old, new) < 2500 < len(make_bsdiff(old, new)) / 4


@pytest.mark.parametrize(("flags", "fields"), [(0, b""), (30, b"\2\0\0\0name\0note\0..")])
def test_a_boot_image_with_two_gzip_members(flags, fields):
    def image(*parts):
        members = (padded(gzipped(part, flags, fields)) for part in parts)
        return padded(b"ANDROID! \x1f\x8b\x08\x00 not gzip") + b"".join(members)

    kernel, ramdisk = FILES["a.dex"], FILES["d"][:30_000]
    assert patch_size(image(kernel, ramdisk), image(edited(kernel), edited(ramdisk))) < 1500
    assert patch_size(image(kernel, ramdisk), image(edited(ramdisk))) < 1000


def test_a_stream_from_another_encoder_is_patched_as_it_is():
    other = Settings(6, mem_level=1)
    old, new = (gzipped(data, options=other) for data in (FILES["d"], edited(FILES["d"])))
    assert patch_size(old, new) > 2000


def test_unrelated_bytes_are_stored_raw():
    noise = random.Random(0).randbytes(5000)
    assert patch_size(FILES["d"], noise) == len(noise) + 20


small_zip = zipped({name: data[:2000] for name, data in FILES.items()})
anything = damaged(small_zip) | damaged(gzipped(FILES["d"][:2000])) | st.binary()


@given(anything, anything)
def test_any_two_files_can_be_patched(old, new):
    assert apply_imgdiff(old, make_imgdiff(old, new)) == new
