import io
import os
import zipfile

import pytest

from keys.verify import verify_package
from tests.support.commands import needs, run
from tests.support.signing import cached_key, signed
from updater.base.sizes import GIB, MIB
from updater.base.source import BytesSource
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.zip_writer import ZipWriter, zip_folder

ZEROS = bytes(16 * MIB)


class SparseFile(io.FileIO):
    def write(self, data):
        return self.seek(len(data), os.SEEK_CUR) if data is ZEROS else super().write(data)


def write_sample(stream):
    with ZipWriter(stream) as writer:
        writer.add("deflated", b"text" * 99)
        writer.add("chunks", iter([b"ab", b"", b"cd"]), stored=True, mode=0o755)
        writer.add_symlink("link", "deflated")
        writer.add_directory("empty")
        promised = writer.next_data_offset("é")
        assert writer.add("é", b"").data_offset == promised
    return writer.entries


def test_both_readers_see_what_was_written():
    stream = io.BytesIO()
    entries = write_sample(stream)
    assert Archive(BytesSource(stream.getvalue()), "a").entries == entries
    assert stream.getvalue()[entries["chunks"].data_offset :].startswith(b"abcd")
    with zipfile.ZipFile(stream) as archive:
        assert archive.testzip() is None
        assert archive.namelist() == ["deflated", "chunks", "link", "empty/", "é"]
        for info in archive.infolist():
            assert info.date_time == (2009, 1, 1, 0, 0, 0)
            assert not info.flag_bits & 8
            assert info.extract_version == 20


@needs("unzip")
def test_unzip_restores_modes_and_links(tmp_path):
    with open(tmp_path / "a.zip", "wb") as stream:
        write_sample(stream)
    run("unzip", "a.zip", cwd=tmp_path)
    assert (tmp_path / "link").read_bytes() == b"text" * 99
    assert os.access(tmp_path / "chunks", os.X_OK)


@pytest.mark.parametrize("name", ["taken", "", "a\0b", "\udcff"])
def test_names_that_a_phone_refuses(name):
    writer = ZipWriter(io.BytesIO())
    writer.add("taken", b"")
    with pytest.raises(PackageError):
        writer.add(name, b"")


def test_entries_past_4_gib(tmp_path):
    with SparseFile(tmp_path / "a.zip", "w") as stream, ZipWriter(stream) as writer:
        writer.add("big", [ZEROS] * 257, stored=True)
        writer.add("after", b"text")
    with Archive.open(tmp_path / "a.zip") as archive, zipfile.ZipFile(tmp_path / "a.zip") as other:
        assert archive.entries == writer.entries
        assert archive.entry("after").data_offset > other.getinfo("big").file_size > 4 * GIB
        assert archive.read("after", 4) == other.read("after") == b"text"
    (tmp_path / "a.zip").unlink()


def test_more_entries_than_16_bits_count_and_their_signature():
    stream = io.BytesIO()
    with ZipWriter(stream) as writer:
        for index in range(66_000):
            writer.add(str(index), b"", stored=True)
    source = BytesSource(signed(stream.getvalue(), cached_key()))
    assert verify_package(source, [cached_key().trusted_key])
    assert Archive(source, "a").entries == writer.entries


def test_a_folder_zips_the_same_each_time(tmp_path):
    for name in "b/tool", "a", "payload.bin", ".git/HEAD":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(name)
    (tmp_path / "b/tool").chmod(0o700)
    (tmp_path / "empty").mkdir()
    (tmp_path / "loop").symlink_to(".")
    output = tmp_path / "out.zip"
    zip_folder(tmp_path, output)
    first = output.read_bytes()
    os.utime(tmp_path / "a", (1, 1))
    (tmp_path / "a").chmod(0o600)
    zip_folder(tmp_path, output)
    assert output.read_bytes() == first
    with Archive.open(output) as archive:
        assert [(entry.name, entry.unix_mode) for entry in archive.entries.values()] == [
            ("a", 0o100644),
            ("b/tool", 0o100755),
            ("empty/", 0o40755),
            ("loop", 0o120777),
            ("payload.bin", 0o100644),
        ]
        assert archive.entries["payload.bin"].is_stored


def test_a_pipe_in_the_folder_leaves_no_output(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(PackageError, match="pipe"):
        zip_folder(tmp_path, tmp_path / "out.zip")
    assert os.listdir(tmp_path) == ["pipe"]
