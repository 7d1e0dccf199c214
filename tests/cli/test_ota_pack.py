import json
import os
import zipfile

import pytest

from tests.support.commands import run
from tests.support.devices import write_zip
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT


def fill(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def pack(folder, *words, status=0):
    return run("ota", "pack", ".", "-o", "out.zip", *words, cwd=folder, status=status)


def test_the_same_files_give_the_same_bytes_and_no_secret(tmp_path):
    fill(tmp_path, {UPDATER_SCRIPT: "ui_print(a);", "a/b": "b" * 999, "keys/pass": "secret"})
    (tmp_path / "link").symlink_to("/etc/passwd")
    (tmp_path / "empty").mkdir()
    password = "--password-file=keys/pass"
    run("ota", "keygen", "keys/k", "--algorithm=ec", "--encrypt", password, cwd=tmp_path)
    assert "--binary" in pack(tmp_path, "-k", "keys/k", password).text
    first = (tmp_path / "out.zip").read_bytes()
    os.utime(tmp_path / "a/b", (1, 1))
    (tmp_path / "a/b").chmod(0o600)
    fill(tmp_path, {"empty/.DS_Store": "", ".git/HEAD": "", "old.pk8": "", "a/b.orig": ""})
    fill(tmp_path, {"edify.toml": 'exclude = ["**/*.orig", "b"]'})
    pack(tmp_path, "-k", "keys/k", password)
    assert (tmp_path / "out.zip").read_bytes() == first
    run("ota", "verify", "out.zip", "-k", "keys/k", cwd=tmp_path)
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        assert archive.namelist() == [
            UPDATE_BINARY,
            UPDATER_SCRIPT,
            "a/b",
            "empty/",
            "keys/",
            "link",
        ]
        assert (archive.read("link"), archive.read(UPDATE_BINARY)) == (b"/etc/passwd", LAUNCHER)


def test_what_a_phone_reads_in_place_is_stored(tmp_path):
    script = 'assert(block_image_update("/a", package_extract_file("list"), "new", "patches"));'
    fill(tmp_path, {UPDATER_SCRIPT: script, "list": "1\n0\n", "new": "x", "patches": "x"})
    fill(tmp_path, {"vendor.patch.dat": "x"})
    pack(tmp_path)
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        stored = [one.filename for one in archive.infolist() if not one.compress_type]
    assert stored == ["patches", "vendor.patch.dat"]


def test_a_zip_that_the_release_cannot_open_is_not_written(tmp_path):
    fill(tmp_path, {UPDATER_SCRIPT: "ui_print(a);", "é": "", "edify.toml": "android = 7.1"})
    assert "out.zip: error: the updater of Android 7.1 cannot open" in pack(tmp_path, status=1).text
    assert not (tmp_path / "out.zip").exists()


def test_an_error_leaves_the_last_zip_as_it_was(tmp_path):
    fill(tmp_path, {UPDATER_SCRIPT: "package_extract_file(a, b);", "a": "", "out.zip": "last"})
    fill(tmp_path, {"edify.toml": 'exclude = "a"'})
    report = json.loads(pack(tmp_path, "--json", status=1).stdout)
    assert (report["success"], report["findings"][0]["code"]) == (False, "missing-entry")
    assert sorted(os.listdir(tmp_path)) == ["META-INF", "a", "edify.toml", "out.zip"]
    assert (tmp_path / "out.zip").read_text() == "last"
    assert 'no entry "a"' in run("edify", "check", tmp_path, status=1).text
    assert "package_extract_file() failed" in run("edify", "run", tmp_path, status=None).text
    pack(tmp_path, "--ignore=missing-entry")


@pytest.mark.parametrize("updater", [b"\x7fELF of the ROM", b"#!/sbin/sh\n", None])
def test_only_a_compiled_updater_is_taken_from_a_rom(tmp_path, updater):
    fill(tmp_path / "mod", {UPDATER_SCRIPT: "ui_print(a);", UPDATE_BINARY: LAUNCHER.decode()})
    rom = write_zip(tmp_path / "rom.zip", "a", updater=updater)
    is_compiled = updater == b"\x7fELF of the ROM"
    done = pack(tmp_path / "mod", "--binary", rom, status=int(not is_compiled))
    if is_compiled:
        assert "Warning" not in done.text
        assert zipfile.ZipFile(tmp_path / "mod/out.zip").read(UPDATE_BINARY) == updater
    else:
        assert str(rom) in done.text


def test_a_folder_around_the_package_is_refused(tmp_path):
    fill(tmp_path, {f"rom/{UPDATER_SCRIPT}": "a", f"rom/{UPDATE_BINARY}": LAUNCHER.decode()})
    assert "inside the folder rom/" in pack(tmp_path, status=1).text


def test_a_missing_output_folder_is_named(tmp_path):
    done = run("ota", "pack", ".", "-o", "absent/out.zip", cwd=tmp_path, status=1)
    assert "/absent: No such file or directory" in done.text
