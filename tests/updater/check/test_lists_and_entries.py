import zipfile

import pytest

from recovery import testing
from tests.support.devices import BY_NAME, write_zip
from tests.support.updaters import ARM_HEADER
from updater.package.archive import Archive
from updater.package.metadata import METADATA_ENTRY

UPDATE = f'assert(block_image_update("{BY_NAME}system", package_extract_file("t"), "n", "p"));'
OP_LIST = 'assert(update_dynamic_partitions(package_extract_file("t")));'
LIST = "4\n1\n0\n0\nnew 2,0,1\n"
OPS = "remove_all_groups\n# main\nadd_group main 8192\nadd system main\nresize system 8192\n"


@pytest.mark.parametrize(
    ("script", "text", "cause"),
    [
        (UPDATE, LIST, None),
        (UPDATE, LIST.replace("\n", "\r\n"), "CRLF"),
        (UPDATE, LIST.replace("\n", "\r"), "CR"),
        (UPDATE, "\ufeff" + LIST, "BOM"),
        (UPDATE, LIST.encode("utf-16"), "UTF-16"),
        (UPDATE, LIST.replace("2,0,1", "2,0,2"), "8192 bytes of n, which has 4096"),
        (UPDATE, LIST + f"bsdiff 0 9 {'a' * 40} {'b' * 40} 2,1,2 1 2,2,3", "9 bytes of p"),
        (OP_LIST, OPS, None),
        (OP_LIST, OPS.replace("\n", "\r\n"), None),
        (OP_LIST, OPS.replace("\n", "\r"), "CR alone"),
        (OP_LIST, "\ufeff" + OPS, "BOM"),
        (OP_LIST, OPS + "resize system 12288", "12288 bytes, and it holds 8192"),
    ],
)
def test_the_check_finds_the_lists_that_fail_a_run(tmp_path, script, text, cause):
    package = write_zip(tmp_path / "a.zip", script, {"t": text, "n": bytes(4096), "p": ""})
    messages = [found.message for found in testing.errors(package)]
    assert len(messages) == bool(cause)
    assert all(cause in message for message in messages)
    with testing.run(package) as result:
        assert result.success == (cause is None), result


def test_a_list_that_is_too_new_for_the_release(tmp_path):
    package = write_zip(tmp_path / "a.zip", UPDATE, {"t": LIST, "n": bytes(4096), "p": ""})
    (found,) = testing.errors(package, android=6)
    assert (found.code, "takes 1, 2, 3" in found.message) == ("android-release", True)


@pytest.mark.parametrize("name", ["system\\bin\\tool", "system/bin\\tool"])
def test_a_backslash_anywhere_is_an_error(tmp_path, name):
    package = write_zip(tmp_path / "a.zip", '"t"', {"system/a": "", name: ""})
    assert [found.code for found in testing.errors(package)] == ["backslash"]


@pytest.mark.parametrize(("shift", "codes"), [(0, []), (1, ["stale-offsets"])])
def test_offsets_that_no_longer_hold(tmp_path, shift, codes):
    package = write_zip(tmp_path / "a.zip", '"t"', {"care_map.pb": "abc"})
    with Archive.open(package) as archive:
        offset = archive.entry("care_map.pb").data_offset + shift
    with zipfile.ZipFile(package, "a") as archive:
        archive.writestr(METADATA_ENTRY, f"ota-property-files=care_map.pb:{offset}:3    \n")
    assert [found.code for found in testing.check(package)] == codes


ONLY_64_BITS = {"ro.product.cpu.abilist": "arm64-v8a"}


@pytest.mark.parametrize(
    ("entries", "options", "severities"),
    [
        ({}, {}, []),
        ({}, {"props": ONLY_64_BITS}, ["error"]),
        ({}, {"props": {"ro.product.cpu.abi": "arm64-v8a"}, "android": 14}, []),
        ({}, {"android": 14}, ["warning"]),
        ({"system/build.prop": "ro.product.cpu.abi=x86\r\n"}, {}, ["warning"]),
    ],
)
def test_an_updater_for_a_cpu_that_the_phone_lacks(tmp_path, entries, options, severities):
    found = testing.check(write_zip(tmp_path / "a.zip", '"t"', entries, ARM_HEADER), **options)
    assert [(one.code, one.severity) for one in found] == [("cpu", one) for one in severities]


def test_a_run_names_that_cpu_too(tmp_path):
    package = write_zip(tmp_path / "a.zip", '"t"', {}, ARM_HEADER)
    with testing.run(package, props=ONLY_64_BITS) as result:
        assert "32-bit ARM" in result.warnings[0]
