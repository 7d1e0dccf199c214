import json

import pytest

from tests.support.commands import run
from tests.support.devices import write_zip
from updater.package.kind import FileKind, file_kind, is_ab
from updater.package.layout import PAYLOAD, UPDATE_BINARY


@pytest.mark.parametrize(
    ("entries", "ota_type", "expected"),
    [
        ({PAYLOAD}, "", True),
        ({PAYLOAD, UPDATE_BINARY}, "AB", True),
        ({PAYLOAD, UPDATE_BINARY}, "BLOCK", False),
        ({UPDATE_BINARY}, "AB", False),
    ],
)
def test_a_payload_makes_a_zip_ab_unless_an_updater_owns_it(entries, ota_type, expected):
    assert is_ab(entries, {"ota-type": ota_type}) == expected


def test_a_file_system_is_found_under_a_leftover_magic_number():
    head = b"MZ".ljust(1080, b"\0") + b"\x53\xef"
    assert file_kind(head) is FileKind.WINDOWS_PROGRAM
    assert file_kind(head, among={FileKind.EXT4}) is FileKind.EXT4


def test_commands_take_an_edify_zip_with_some_other_payload_for_edify(tmp_path):
    script = 'package_extract_file("payload.bin", "/tmp/p");'
    package = write_zip(tmp_path / "a.zip", script, {PAYLOAD: b"firmware"})
    assert json.loads(run("ota", "inspect", package, "--json").stdout)["kind"] != "ab"
    run("edify", "check", package)
    run("edify", "run", package)
