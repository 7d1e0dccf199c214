"""The symptoms of a bad script or zip in docs/guides/troubleshooting.md, as commands tell them.

Signatures are in tests/keys, shell installers in test_shell_installers.py, and sources that do not
fit in test_edify_run.py.
"""

import zipfile

import pytest

from tests.support.devices import BY_NAME, sign
from updater.base.sizes import MIB
from updater.check.package import check_path
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT

TWO_LINES = 'ui_print("one");\nui_print("two");\n'
MENDS = "`edify fmt` mends it"


def told_by_check(package):
    return "\n".join(str(found) for found in check_path(package) if found.is_error)


@pytest.mark.parametrize(
    ("script", "words"),
    [
        (TWO_LINES.replace("\n", "\r\n"), ["CRLF", "updater-script:1:17", MENDS]),
        ("\ufeff" + TWO_LINES, ["BOM", "updater-script:1:1", MENDS]),
        (TWO_LINES.encode("utf-16"), ["UTF-16", MENDS]),
        ("ui_print(“one”);\n", ["curly quotes", "updater-script:1:10", MENDS]),
        ('if "" then ui_prnt(a) endif;\nmsm.boot();', ['mean "ui_print"', "--stub msm.boot"]),
        ('ui_print("one);\nui_print("two");\n', ["no closing quote", "updater-script:1:10"]),
        ('ui_print("one")\nnope();\n', ['missing ";"', "updater-script:1:16", '"nope"']),
        ("ui_print(%NAME%);", ["%NAME% is a placeholder", "updater-script:1:10"]),
    ],
)
def test_status_6(phone, script, words):
    package = phone.package(script)
    outcome = phone.install(package)
    assert outcome.summary == "Installation aborted (Status 6)"
    assert [word for word in words if word not in outcome.detail] == []
    assert told_by_check(package).replace(f"{package}!META-INF/com/google/android/", "") == (
        outcome.detail
    )


def test_status_7_shows_the_line_and_both_values(phone):
    script = '\ngetprop("ro.product.device") == "bacon" || abort("E3004: wrong device");'
    shown = phone("install", phone.package(script), status=1).text
    assert "Status 7" in shown
    assert "updater-script:2:" in shown
    assert 'getprop("ro.product.device") is "virtual", expected "bacon"' in shown


def test_success_but_nothing_flashed(phone):
    package = phone.package(
        f'package_extract_file("boot.img", "{BY_NAME}boot");', {"a/boot.img": ""}
    )
    shown = phone("install", package).text
    assert "Install complete, but with errors" in shown
    for text in shown, told_by_check(package):
        assert 'updater-script:1:22: error: the package has no entry "boot.img"' in text
        assert 'it has "a/boot.img"' in text


@pytest.mark.parametrize(
    ("name", "words"),
    [
        (f"rom/{UPDATE_BINARY}", "inside the folder rom/"),
        (UPDATE_BINARY.replace("/", "\\"), "backsl"),
    ],
)
def test_invalid_zip(phone, name, words):
    package = phone.package(None, {name: LAUNCHER}, updater=None)
    for text in phone.install(package).detail, told_by_check(package):
        assert "Invalid zip" in text
        assert words in text
        assert "zip -r" in text


def test_zip64_and_names_beyond_ascii_just_work(phone):
    entries = {
        UPDATE_BINARY: LAUNCHER,
        UPDATER_SCRIPT: 'assert(package_extract_file("café", "/cache/日本"))'.encode(),
        "café": b"data",
    }
    with zipfile.ZipFile(phone.scratch / "wide.zip", "w") as archive:
        for name, data in entries.items():
            with archive.open(name, "w", force_zip64=True) as entry:
                entry.write(data)
    package = sign(phone.scratch / "wide.zip", phone.key)
    assert check_path(package) == []
    assert phone.install(package).success
    assert phone.read("/cache/日本") == b"data"


def test_a_bare_dynamic_partitions_assert(make_phone):
    phone = make_phone({"system": (MIB, "main")}, groups={"main": 8 * MIB})
    script = 'assert(update_dynamic_partitions(package_extract_file("ops")));'
    detail = phone.install(phone.package(script, {"ops": f"\nresize system {9 * MIB}\n"})).detail
    assert "line 2" in detail
    assert f"{MIB} bytes are missing" in detail
