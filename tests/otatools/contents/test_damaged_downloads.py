import gzip
import io
import struct
import tarfile
import zipfile

import lz4.frame
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from tests.support.firmware import extracted
from tests.support.signing import damaged
from updater.errors import UpdaterError

IMAGE = bytes(range(256)) + b"fill" * 64
SPARSE = b"".join(
    [
        struct.pack("<I4H4I", 0xED26FF3A, 1, 0, 28, 12, 256, 2, 2, 0),
        struct.pack("<2H2I", 0xCAC1, 0, 1, 12 + 256) + IMAGE[:256],
        struct.pack("<2H2I4s", 0xCAC2, 0, 1, 16, b"fill"),
    ]
)


def zipped(name, data, method):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo(name), data, method)
    return stream.getvalue()


def tarred(name, data):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode="w") as archive:
        info = tarfile.TarInfo(name)
        info.size = len(data)
        archive.addfile(info, io.BytesIO(data))
    return stream.getvalue()[:3072]


DOWNLOADS = {
    "nested.zip": zipped("in.zip", zipped("a.img", SPARSE, zipfile.ZIP_DEFLATED), 0),
    "lzma.zip": zipped("a.img", SPARSE, zipfile.ZIP_LZMA),
    "bzip2.zip": zipped("a.img.zst", zstandard.compress(SPARSE), zipfile.ZIP_BZIP2),
    "a.tgz": gzip.compress(tarred("é/a.img", SPARSE), 0, mtime=0),
    "a.tar": tarred("a.img.lz4", lz4.frame.compress(SPARSE, content_checksum=True)),
}


@pytest.mark.parametrize("name", DOWNLOADS)
def test_a_whole_download_gives_its_image(tmp_path, name):
    assert extracted(DOWNLOADS[name], name, tmp_path) == [IMAGE]


@pytest.mark.parametrize("name", DOWNLOADS)
@given(data=st.data())
def test_a_damaged_one_gives_our_error_or_the_right_image(tmp_path, name, data):
    try:
        made = extracted(data.draw(damaged(DOWNLOADS[name])), name, tmp_path)
    except UpdaterError:
        return
    assert made == [IMAGE]
