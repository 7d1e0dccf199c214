import json
import sys
import zipfile

import pytest

from tests.support.commands import run
from tests.support.devices import write_zip
from updater.check.package import check_path
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT
from updater.package.metadata import METADATA_ENTRY

FLASH = 'package_extract_file("boot.img", "/dev/block/by-name/boot");\n'


def findings(tmp_path, script, entries=(), **options):
    return check_path(write_zip(tmp_path / "p.zip", script, entries, **options))


def test_json_and_the_exit_status(tmp_path):
    script = tmp_path / "updater-script"
    script.write_text('set_perm(0, 0, 755, "/tmp/a");\n')
    assert run("edify", "check", script).text.endswith("0 errors, 1 warning\n")
    (found,) = json.loads(
        run("edify", "check", "--json", "--android=9.0.0", script, status=1).stdout
    )[:1]
    place = [found[key] for key in ("code", "severity", "file", "line", "column")]
    assert place == ["android-release", "error", str(script), 1, 1]
    assert "Android 9 has no set_perm()" in found["message"]
    assert "4.4 or 14" in run("edify", "check", "--android=pie", script, status=2).text


def test_a_scripts_text_cannot_drive_the_terminal(tmp_path):
    (tmp_path / "s").write_bytes(b'"\x1b[2J\\n"();')
    assert "\x1b" not in run("edify", "check", tmp_path / "s", status=1).text


def test_a_check_loads_no_device_code_once_its_cache_is_warm(tmp_path):
    package = write_zip(tmp_path / "p.zip", "ui_print(a);")
    code = "import sys, updater.check.package as p; p.check_path(sys.argv[1]); print(*sys.modules)"
    argv, env = [sys.executable, "-c", code, package], {"XDG_CACHE_HOME": tmp_path}
    assert "updater.device" in run(*argv, env=env).text
    warm = run(*argv, env=env).text.split()
    assert not {"updater.device", "numpy", "cryptography"} & set(warm)
    (tmp_path / "edify-recovery/functions.pickle").write_bytes(b"damaged")
    assert "updater.device" in run(*argv, env=env).text


def test_missing_entries_are_errors_that_name_the_nearest(tmp_path):
    script = """
        package_extract_file("Boot.img", "/tmp/boot.img");
        package_extract_dir("sys", "/tmp");
        package_extract_file("sys" + "tem", "/tmp/a");
        package_extract_dir("system/", "/tmp");
        assert(block_image_update("/a", package_extract_file("list"), "s.new.dat", "s.patch.dat"));
    """
    entries = {
        "boot.img": "",
        "system/a": "",
        "list": "1\n0",
        "s.new.dat.br": "",
        "s.patch.dat": "x",
    }
    found = findings(tmp_path, script, entries)
    assert [(one.line, one.code) for one in found if one.is_error] == [
        *((line, "missing-entry") for line in (2, 3, 4, 6)),
        (6, "compressed-entry"),
    ]
    assert found[0].file.endswith(f"p.zip!{UPDATER_SCRIPT}")
    assert 'it has "boot.img"' in found[0].hint
    assert "use package_extract_dir" in found[2].hint
    assert 'it has "s.new.dat.br"' in found[3].hint


def test_a_folder_is_checked_as_its_zip_would_be(tmp_path):
    script = tmp_path / UPDATER_SCRIPT
    script.parent.mkdir(parents=True)
    script.write_text(
        'package_extract_dir("empty", "/tmp");\npackage_extract_file("gone", "/tmp/a");'
    )
    (tmp_path / "empty").mkdir()
    found = [(one.severity, one.code, one.line) for one in check_path(tmp_path)]
    assert found == [("warning", "layout", 0), ("error", "missing-entry", 2)]


def test_an_unchecked_write_is_not_held_against_a_generated_package(tmp_path):
    entries = {"boot.img": b"\x3a\xff\x26\xed"}
    codes = {one.code for one in findings(tmp_path, FLASH, entries)}
    assert codes == {"unchecked-write", "sparse-image"}
    assert findings(tmp_path, FLASH, {"boot.img": "", METADATA_ENTRY: "post-build=a\n"}) == []


def test_a_shell_installers_dummy_script_is_not_read(tmp_path):
    assert findings(tmp_path, "#MAGISK", updater=b"#!/sbin/sh\n") == []
    assert findings(tmp_path, "#MAGISK", updater=b"\x7fELF")[0].code == "syntax"


@pytest.mark.parametrize(
    ("script", "entries", "updater", "code", "words"),
    [
        ("a", {}, None, "layout", "not the program that runs it"),
        (None, {f"rom/{UPDATE_BINARY}": "x"}, None, "layout", "inside the folder rom/"),
        (None, {f"{UPDATER_SCRIPT}.txt": "a"}, b"\x7fELF", "layout", "rename META-INF"),
        ("a", {}, b"", "update-binary", "is empty"),
        ("#", {}, b"#!/sbin/sh\r\n", "update-binary", "CRLF"),
        ("#", {}, b"\xef\xbb\xbf#!/sbin/sh\n", "update-binary", "BOM"),
    ],
)
def test_layouts(tmp_path, script, entries, updater, code, words):
    (found,) = findings(tmp_path, script, entries, updater=updater)
    assert (found.severity, found.code) == ("error", code)
    assert words in str(found)


def test_an_ab_zip_needs_a_stored_payload_and_its_properties(tmp_path):
    with zipfile.ZipFile(tmp_path / "ab.zip", "w") as archive:
        archive.writestr("payload.bin", b"CrAU")
        archive.writestr("payload_properties.txt", b"")
    assert check_path(tmp_path / "ab.zip") == []
    found = findings(tmp_path, None, {"payload.bin": "<html>"}, updater=None)
    assert [one.code for one in found] == ["layout", "compressed-entry", "layout"]


@pytest.mark.parametrize("verb", ["check", "run"])
def test_a_bare_payload_is_not_taken_for_a_script(tmp_path, verb):
    (tmp_path / "payload.bin").write_bytes(b"CrAU" + bytes(20))
    assert "bare A/B payload" in run("edify", verb, tmp_path / "payload.bin", status=1).text


def test_a_cut_off_zip_is_one_finding(tmp_path):
    package = write_zip(tmp_path / "p.zip", "a")
    package.write_bytes(package.read_bytes()[:-30])
    assert [one.code for one in check_path(package)] == ["bad-zip"]
