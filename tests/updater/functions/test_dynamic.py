import contextlib
import functools
import itertools

import pytest

from tests.support.devices import BY_NAME, MOUNT_SYSTEM, Phone
from updater.base.sizes import KIB, MIB
from updater.images.super import codec
from updater.images.super.slots import read_slot

UPDATE = 'assert(update_dynamic_partitions(package_extract_file("ops")));\n'
OPS = "move vendor default\nresize vendor 4096\nadd_group soc 0\nresize system 1572864\n"
FULL = "remove_all_groups\nadd_group all 0\nadd odm all\nresize odm 8192\n"
BEFORE = {"system": ("main", MIB), "vendor": ("main", 64 * KIB)}
AFTER = {"system": ("main", 1536 * KIB), "vendor": ("default", 4096)}


class PowerCut(BaseException):
    pass


class CutAt:
    """Stops the updater before one of its operations on storage."""

    def __init__(self, step):
        self.left = step

    def before(self, operation):
        self.left -= 1
        if self.left == -1:
            raise PowerCut


def dynamic_phone(folder, key, **spec):
    partitions = {name: (size, group) for name, (group, size) in BEFORE.items()}
    return Phone(folder, key, partitions, groups={"main": 2 * MIB}, super_size=8 * MIB, **spec)


@pytest.fixture
def phone(tmp_path, release_key):
    return dynamic_phone(tmp_path, release_key)


def layout(phone):
    with phone.open() as device:
        return {name: (p.group, p.size) for name, p in device.partitions().items() if p.group}


def test_a_partition_keeps_its_data_and_can_be_written_to_its_new_end(phone):
    phone.write(BY_NAME + "system", b"s" * MIB)
    phone.write(BY_NAME + "vendor", b"v" * 64 * KIB)
    assert phone.run_script(UPDATE, {"ops": OPS}).status == 0
    assert layout(phone) == AFTER
    assert phone.read(BY_NAME + "system").startswith(b"s" * MIB)
    script = (
        'assert(package_extract_file("i", map_partition("system")), unmap_partition("system"));'
    )
    assert phone.run_script(script, {"i": b"n" * 1536 * KIB}).status == 0
    assert phone.read(BY_NAME + "system") == b"n" * 1536 * KIB
    assert phone.read(BY_NAME + "vendor") == b"v" * 4096


def test_names_get_the_running_slots_suffix(tmp_path, release_key):
    phone = dynamic_phone(tmp_path, release_key, ab=True)
    result = phone.run_script(UPDATE + 'ui_print(map_partition("system"));', {"ops": OPS})
    assert result.printed == ["/dev/block/mapper/system_a"]
    assert layout(phone)["vendor_a"] == ("default", 4096)
    assert layout(phone)["vendor_b"][0] == "main_b"


@pytest.mark.parametrize(
    ("script", "ops", "words"),
    [
        (UPDATE, OPS + "resize system 3145728\n", ["line 5", "1048576 bytes are missing"]),
        (MOUNT_SYSTEM + UPDATE, OPS, ["Cannot unmap system", "/system"]),
        (MOUNT_SYSTEM + 'assert(unmap_partition("system"));', "", ["Cannot unmap system"]),
        ('assert(map_partition("cache"));', "", ["no partition cache; it has system, vendor"]),
        ('update_dynamic_partitions("remove system");', "", ["must be blob"]),
    ],
)
def test_a_failure_is_explained_and_changes_nothing(phone, script, ops, words):
    before = phone.read(BY_NAME + "super")
    result = phone.run_script(script, {"ops": ops})
    assert result.status == 7
    assert all(each in str(result.explanation) for each in words), result.explanation
    assert phone.read(BY_NAME + "super") == before


def test_a_device_without_super_is_told_so(tmp_path, release_key):
    result = Phone(tmp_path, release_key).run_script(UPDATE, {"ops": FULL})
    assert "no super partition" in str(result.explanation)


def test_a_blank_super_starts_from_super_empty(phone):
    with phone.open() as device, device.open_partition("super", writable=True) as super_device:
        table = read_slot(super_device, None)
        super_device.zero(0, MIB)
    empty = codec.encode_geometry(table.geometry) + codec.encode_metadata(table)
    assert "Failed to load" in str(phone.run_script(UPDATE, {"ops": FULL}).explanation)
    script = UPDATE.replace('"ops")', '"ops"), package_extract_file("empty")')
    assert "Failed to parse" in str(
        phone.run_script(script, {"ops": FULL, "empty": "x"}).explanation
    )
    assert phone.run_script(script, {"ops": FULL, "empty": empty}).status == 0
    assert layout(phone) == {"odm": ("all", 8192)}


def test_a_script_with_two_lists_resumes_after_a_stop_at_any_step(
    tmp_path, release_key, monkeypatch
):
    script = UPDATE + UPDATE.replace("ops", "more")
    entries = {"ops": OPS, "more": "add odm soc\nresize odm 8192\n"}
    for step in itertools.count():
        phone = dynamic_phone(tmp_path / str(step), release_key)
        phone.write(BY_NAME + "system", b"s" * MIB)
        cut = CutAt(step)
        with monkeypatch.context() as patch, contextlib.suppress(PowerCut):
            patch.setattr(phone, "open", functools.partial(phone.open, observer=cut))
            phone.run_script(script, entries)
        assert phone.run_script(script, entries, is_retry=True).status == 0
        assert layout(phone) == {**AFTER, "odm": ("soc", 8192)}
        assert phone.read(BY_NAME + "system").startswith(b"s" * MIB)
        if cut.left >= 0:
            break
    assert step > 20


def test_the_same_package_can_be_installed_again(phone):
    for _ in range(2):
        assert phone.run_script(UPDATE, {"ops": OPS}).status == 0
    assert layout(phone) == AFTER


def test_a_retry_is_not_misled_by_an_earlier_update(phone):
    assert phone.run_script(UPDATE, {"ops": OPS}).status == 0
    assert phone.run_script(UPDATE, {"ops": FULL}, is_retry=True).status == 0
    assert layout(phone) == {"vendor": ("default", 4096), "odm": ("all", 8192)}
