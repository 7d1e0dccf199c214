import gzip
import io
import os
import random
import struct
import tracemalloc
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.commands import needs, run
from tests.support.signing import damaged, flip, plain_zip
from tests.support.web import WebServer
from updater.base.source import CHUNK_SIZE, BytesSource
from updater.errors import PackageError
from updater.package import zip_directory
from updater.package.archive import Archive
from updater.package.location import open_location

FILES = {"one": b"first " * 50, "dir/": b"", "two": b"second", "dir/système/日本": b"", "z": b"z"}
# Where a field is in the local header and in the central one, and its format.
FIELDS = {
    "flags": (6, 8, "<H"),
    "method": (8, 10, "<H"),
    "crc": (14, 16, "<I"),
    "compressed": (18, 20, "<I"),
    "size": (22, 24, "<I"),
}


class Unseekable(io.BytesIO):
    def seek(self, *_):
        raise OSError


def opened(data):
    return Archive(BytesSource(data), "a.zip")


def contents(archive):
    return {name: archive.read(name, 1 << 30) for name in archive.entries}


def streamed(stream, zip64):
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in FILES.items():
            with archive.open(name, "w", force_zip64=zip64) as entry:
                entry.write(data)
    return stream.getvalue()


def with_field(field, value, *, central=True, data=None):
    """A zip whose first entry has that value in its local header, and in its central one."""
    data = bytearray(data or plain_zip(FILES))
    local_at, central_at, form = FIELDS[field]
    struct.pack_into(form, data, local_at, value)
    if central:
        struct.pack_into(form, data, data.index(b"PK\1\2") + central_at, value)
    return bytes(data)


def with_count(count):
    return plain_zip(FILES)[:-14] + struct.pack("<2H", count, count) + plain_zip(FILES)[-10:]


def overlapping():
    """The second entry's header and data lie inside the first entry's data."""
    inner = plain_zip({"b": b"x"}, zipfile.ZIP_STORED)[:32]
    data = bytearray(plain_zip({"a": inner, "b": b"x"}, zipfile.ZIP_STORED))
    struct.pack_into("<I", data, data.rindex(b"PK\1\2") + 42, 31)
    return bytes(data)


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_entries_come_in_directory_order(method):
    archive = opened(plain_zip(FILES, method))
    assert list(contents(archive).items()) == list(FILES.items())
    assert [entry.name for entry in archive.entries.values() if entry.is_dir] == ["dir/"]
    assert archive.entries["one"].is_stored == (method == zipfile.ZIP_STORED)


@pytest.mark.parametrize("zip64", [False, True])
@pytest.mark.parametrize("stream", [io.BytesIO, Unseekable])
def test_data_descriptors_and_zip64_sizes(stream, zip64):
    assert contents(opened(streamed(stream(), zip64))) == FILES


@needs("zip")
@pytest.mark.parametrize("option", ["-9", "-fz", "-fd"])
def test_zips_from_info_zip(tmp_path, option):
    (tmp_path / "é").write_bytes(b"text" * 99)
    (tmp_path / "é").chmod(0o750)
    (tmp_path / "link").symlink_to("é")
    run("zip", "-y", option, "a.zip", "é", "link", cwd=tmp_path)
    with Archive.open(tmp_path / "a.zip") as archive:
        assert contents(archive) == {"é": b"text" * 99, "link": "é".encode()}
        assert archive.entries["é"].unix_mode == 0o100750
        assert archive.entries["link"].is_symlink


def test_a_stored_entry_is_read_in_place():
    data = plain_zip(FILES, zipfile.ZIP_STORED)
    archive = opened(data)
    assert data[archive.entry("two").data_offset :].startswith(b"second")
    window = archive.window("two")
    assert (window.size, window.read(2, 99), window.read(7, 1)) == (6, b"cond", b"")
    with pytest.raises(PackageError, match="must be stored"):
        opened(plain_zip(FILES)).window("two")


def test_a_missing_or_oversized_entry_is_named():
    archive = opened(plain_zip(FILES))
    assert "ONE" not in archive
    with pytest.raises(PackageError, match=r"no entry /ONE \(it has one"):
        archive.chunks("/ONE")
    with pytest.raises(PackageError, match="too large: 300 bytes"):
        archive.read("one", 299)


def test_memory_does_not_grow_with_an_entry():
    archive = opened(plain_zip({"zeros": bytes(40 * CHUNK_SIZE)}))
    tracemalloc.start()
    total = sum(len(chunk) for chunk in archive.chunks("zeros"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total == 40 * CHUNK_SIZE
    assert peak < 6 * CHUNK_SIZE


def test_threads_share_one_open_file_that_outlives_its_name(tmp_path):
    files = {str(seed): random.Random(seed).randbytes(CHUNK_SIZE + seed) for seed in range(4)}
    (tmp_path / "a.zip").write_bytes(plain_zip(files))
    with Archive.open(tmp_path / "a.zip") as archive, ThreadPoolExecutor(4) as pool:
        (tmp_path / "a.zip").unlink()
        assert all(pool.map(lambda name: archive.read(name, 1 << 30) == files[name], files))


def test_a_file_that_shrinks_once_open(tmp_path):
    (tmp_path / "a.zip").write_bytes(plain_zip(FILES))
    with Archive.open(tmp_path / "a.zip") as archive:
        os.truncate(tmp_path / "a.zip", 35)
        with pytest.raises(PackageError, match="truncated"):
            archive.read("one", 999)


def test_a_pipe_is_refused_and_not_waited_for(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="save it to a file"), Archive.open(tmp_path / "pipe"):
        pass


REFUSED = {
    "not a zip: it is empty": b"",
    "not a zip: it is a gzip file": gzip.compress(b"x"),
    "not a zip: it is a bare A/B payload": b"CrAU" + bytes(99),
    "truncated": plain_zip(FILES)[:-1],
    "3 extraneous bytes": plain_zip(FILES) + b"abc",
    "bytes are missing": plain_zip(FILES)[:40] + plain_zip(FILES)[50:],
    "Empty archive": b"PK\5\6" + bytes(18),
    "before its first entry .a script": b"#!/bin/sh\n" + plain_zip(FILES),
    "split zip": flip(plain_zip(FILES), -18),
    "duplicate entry, one": plain_zip(FILES).replace(b"two", b"one"),
    "two disagree on its name": plain_zip(FILES).replace(b"two", b"owt", 1),
    "one disagree on its size or CRC": with_field("size", 1, central=False),
    "one disagree on its compression": with_field("method", 0, central=False),
    "disagree on its size": streamed(Unseekable(), False).replace(b"PK\7\x08", b"PK\7\x09"),
    "a and b overlap": overlapping(),
    "runs into the zip directory": with_field("compressed", 999),
    "expand to 2000000000": with_field("size", 2_000_000_000),
    "zip64 sizes of one": with_field("size", 0xFFFFFFFF),
    "encrypted entry, one": with_field("flags", 1),
    "Deflate64": with_field("method", 9),
    "bzip2": plain_zip(FILES, zipfile.ZIP_BZIP2),
    r"'t\\x82o' .* not UTF-8": plain_zip(FILES).replace(b"two", b"t\x82o"),
    "Invalid entry name": plain_zip(FILES).replace(b"two", b"t\0o"),
    "does not end after its 4 entries": with_count(4),
    "record 6 of 6": with_count(6),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_a_bad_zip_is_refused_when_opened(cause):
    with pytest.raises(PackageError, match=f"^a.zip .*{cause}"):
        opened(REFUSED[cause])


def test_too_many_entries(monkeypatch):
    monkeypatch.setattr(zip_directory, "MAX_ENTRIES", 4)
    with pytest.raises(PackageError, match="too many entries: 5"):
        opened(plain_zip(FILES))


CORRUPT = {
    "its CRC": with_field("crc", 1),
    "expands past its declared 10 bytes": with_field("size", 10),
    "holds 300 of its declared 301": with_field("size", 301),
    "ends early": with_field("compressed", 5),
    "Zlib error": flip(plain_zip(FILES), 33, 4),
}


@pytest.mark.parametrize("cause", CORRUPT)
def test_corrupt_data_is_refused_when_read(cause):
    with pytest.raises(PackageError, match=f"one in a.zip is corrupt: .*{cause}"):
        opened(CORRUPT[cause]).read("one", 999)


def test_the_last_chunk_waits_for_the_crc():
    with pytest.raises(PackageError):
        next(opened(CORRUPT["its CRC"]).chunks("one"))


@settings(max_examples=400)
@given(st.sampled_from([plain_zip(FILES), streamed(Unseekable(), True)]).flatmap(damaged))
def test_damage_gives_the_same_files_or_our_own_error(data):
    with suppress(PackageError):
        assert contents(opened(data)) == FILES


@pytest.mark.parametrize("is_seekable", [True, False], ids=["plain", "with descriptors"])
def test_a_zip_on_a_server_is_read_in_few_requests(is_seekable):
    class Stream(io.BytesIO):
        def seek(self, *arguments):
            if not is_seekable:
                raise OSError
            return super().seek(*arguments)

    large = random.Random(0).randbytes(3 << 20)
    with zipfile.ZipFile(stream := Stream(), "w") as archive:
        for number in range(600):
            archive.writestr(f"f{number}", large if number == 300 else b"x" * 2000)
    with WebServer(stream.getvalue()) as server, open_location(server.url) as source:
        remote = Archive(source, "rom.zip")
        assert remote.entries == Archive(BytesSource(server.data), "rom.zip").entries
        assert server.sent_size < len(large)
        assert remote.read("f300", len(large)) == large
    assert len(server.requests) < 12
