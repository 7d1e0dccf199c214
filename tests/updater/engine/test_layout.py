"""Dynamic partitions and partial updates."""

import pytest

from recovery.bootloader import power_cycle
from tests.support.devices import BY_NAME
from tests.support.payloads import (
    Part,
    Payload,
    Writes,
    ab_phone,
    apply,
    assert_installed,
    full,
    noise,
)
from updater.base.sizes import MIB
from updater.options import RunOptions

PARTITIONS = {"boot": MIB, "system": (MIB, "main"), "vendor": (MIB, "main")}
RUNNING = {"boot": noise(256, 1), "system": noise(256, 2), "vendor": noise(256, 3)}


@pytest.fixture
def phone(make_phone):
    phone = ab_phone(make_phone, PARTITIONS, groups={"main": 3 * MIB}, super_size=8 * MIB)
    for name, image in RUNNING.items():
        phone.write(f"{BY_NAME}{name}_a", image)
    return phone


def dynamic(key, *parts, names=None, limit=3 * MIB, **fields):
    group = {"name": "main", "size": limit, "partition_names": names or [p.name for p in parts]}
    metadata = {"groups": [group], "snapshot_enabled": True}
    return Payload(key, *parts, dynamic_partition_metadata=metadata, **fields)


def logical(phone, slot):
    with phone.open() as device:
        found = device.partitions().values()
    return {p.name: (p.size, p.group) for p in found if p.group and p.name.endswith(slot)}


def test_each_update_lays_out_its_slot_beside_the_running_one(phone):
    system = Part("system", RUNNING["system"] + noise(128), RUNNING["system"])
    system.add("SOURCE_COPY", [(0, 256)], [(0, 256)]).add("REPLACE", [(256, 128)])
    first = dynamic(phone.key, system, full("odm", noise(64, 4)))
    assert apply(phone, first).code == 0
    assert logical(phone, "_b") == {
        "system_b": (384 * 4096, "main_b"),
        "odm_b": (MIB // 4, "main_b"),
    }
    assert all(phone.read(f"{BY_NAME}{name}_a") == image for name, image in RUNNING.items())

    with phone.open() as device:
        power_cycle(device, None, RunOptions())
    second = dynamic(phone.key, full("system", noise(700, 5)))
    assert apply(phone, second).code == 0
    assert_installed(phone, second, "a")
    assert_installed(phone, first, "b")


@pytest.mark.parametrize(
    ("blocks", "options", "code", "cause"),
    [
        (1500, {"limit": 0}, 60, "Virtual A/B"),
        (1, {"limit": 4 * MIB}, 7, "half of super's space is"),
        (257, {"limit": MIB}, 7, "4096 bytes are missing"),
        (1, {"names": ["system", "odm"]}, 7, "lists odm"),
    ],
)
def test_a_layout_that_cannot_be_is_refused_at_once(phone, blocks, options, code, cause):
    payload = dynamic(phone.key, full("system", noise(blocks)), **options)
    result = apply(phone, payload, storage=(writes := Writes()))
    assert (result.code, cause in result.message, writes.changed) == (code, True, set())


def test_a_payload_with_no_groups_keeps_the_devices(phone):
    payload = Payload(phone.key, full("system", noise(300)))
    assert apply(phone, payload).code == 0
    assert_installed(phone, payload)
    assert logical(phone, "_b")["vendor_b"] == (MIB, "main_b")


def test_a_device_with_no_super_ignores_the_groups(make_phone):
    phone = ab_phone(make_phone)
    payload = dynamic(phone.key, full("system", noise(8)), limit=1)
    assert apply(phone, payload).code == 0
    assert_installed(phone, payload)


def test_a_partial_update_copies_what_it_leaves_out(phone):
    payload = dynamic(phone.key, full("system", noise(9)), partial_update=True, max_timestamp=0)
    assert apply(phone, payload).code == 0
    assert_installed(phone, payload)
    assert all(phone.read(f"{BY_NAME}{name}_b") == RUNNING[name] for name in ("boot", "vendor"))


def test_a_partial_update_without_virtual_ab_is_warned_of(phone):
    (warning,) = apply(
        phone, dynamic(phone.key, full("system", noise(9)), partial_update=True)
    ).warnings
    assert "(7): a partial update needs Virtual A/B" in warning


@pytest.mark.parametrize(
    ("start", "cause"), [(b"", "it is blank"), (bytes.fromhex("3aff26ed"), "a sparse image")]
)
def test_a_super_with_no_table_is_named(phone, start, cause):
    phone.write(f"{BY_NAME}super", start.ljust(MIB, b"\0"))
    result = apply(phone, dynamic(phone.key, full("system", noise(1))))
    assert (result.code, "super has no geometry" in result.message) == (7, True)
    assert cause in result.message
    assert apply(phone, Payload(phone.key, full("boot", noise(1)))).code == 0
