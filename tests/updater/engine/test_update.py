"""The four actions, and what each refuses."""

import lzma
import zipfile

import pytest

from keys.generate import generate_key
from tests.support.devices import BY_NAME
from tests.support.payloads import (
    BLOCK,
    BUILT,
    Part,
    Payload,
    Watcher,
    Writes,
    ab_phone,
    apply,
    assert_installed,
    boot_control,
    full,
    noise,
)
from tests.support.signing import flip
from tests.support.verity_images import avb_image
from updater.base.sizes import MIB
from updater.engine.request import Request
from updater.engine.status import Status
from updater.engine.update import apply_request

BOOT = noise(32)
ZERO_HASH = "A" * 43 + "="


def simple(phone, **options):
    return Payload(phone.key, full("boot", BOOT), **options)


def refused(phone, payload, headers=None):
    """The result, once it is sure that nothing at all was written."""
    result = apply(phone, payload, headers, storage=(writes := Writes()))
    assert not writes.changed
    return result


def test_the_actions_come_in_order_and_spare_the_running_slot(phone):
    payload = Payload(phone.key, full("boot", BOOT), full("system", noise(300, 1), "REPLACE_XZ"))
    result = apply(phone, payload, observer=(watcher := Watcher()), storage=(writes := Writes()))
    assert result.code == 0
    assert_installed(phone, payload)
    assert watcher.statuses == sorted(watcher.statuses)
    assert {status for status, _ in watcher.statuses} == set(map(Status, [2, 3, 4, 5]))
    assert not any("_a." in name for name in writes.changed)
    names = [name for kind, name, _ in writes.operations if kind == "WRITE"]
    slot_writes = [name for name in names if name.endswith(("misc.img", "_b.img"))]
    assert slot_writes[0] == slot_writes[-1] == "partitions/misc.img"
    control = boot_control(phone)
    assert (control.active, control.b.successful, control.a.bootable) == ("b", False, True)


def test_the_signatures_are_enough_without_headers(phone):
    assert apply(phone, simple(phone), headers={}).code == 0


@pytest.mark.parametrize(
    ("key", "value", "code"),
    [("METADATA_SIZE", "7", 32), ("METADATA_HASH", ZERO_HASH, 26), ("FILE_SIZE", "7", 11)],
)
def test_a_wrong_header_is_refused_at_once(phone, key, value, code):
    payload = simple(phone)
    result = refused(phone, payload, payload.headers(**{key: value}))
    assert (result.code, key in result.message) == (code, True)


def test_what_shows_only_at_the_end_leaves_the_slot_unbootable(phone):
    payload, wrong_signature = simple(phone), simple(phone)
    wrong_signature.data = flip(payload.data, -20)
    wrong_image = simple(phone, edit=_setting("new_partition_info.hash", bytes(32)))
    for attempt, headers, code in (
        (payload, payload.headers(FILE_HASH=ZERO_HASH), 10),
        (wrong_signature, None, 18),
        (wrong_image, None, 15),
    ):
        assert apply(phone, payload).code == 0
        assert apply(phone, attempt, headers).code == code
        control = boot_control(phone)
        assert (control.active, control.b.bootable) == ("a", False)


def test_only_a_trusted_signature_will_do(phone, make_phone, tmp_path):
    generate_key(tmp_path / "other", algorithm="ec")
    assert refused(phone, Payload(tmp_path / "other", full("boot", BOOT))).code == 26
    assert refused(phone, Payload(None, full("boot", BOOT))).code == 39
    assert refused(ab_phone(make_phone, trust_stores={}), simple(phone)).code == 25


def test_a_manifest_is_not_parsed_before_its_signature_holds(phone):
    payload = simple(phone)
    payload.data = payload.data[:24] + b"\xff" * 8 + payload.data[32:]
    assert refused(phone, payload, {}).code == 26


def _setting(path, value):
    def edit(manifest):
        *parents, name = path.split(".")
        target = manifest if hasattr(manifest, path) else manifest.partitions[0]
        for parent in parents:
            target = getattr(target, parent)
            target = target[-1] if parent in ("operations", "dst_extents") else target
        setattr(target, name, value)

    return edit


@pytest.mark.parametrize(
    ("path", "value", "code", "cause"),
    [
        ("operations.type", 2, 28, "operation 1 (MOVE) of boot"),
        ("operations.type", 99, 28, "unknown type 99"),
        ("operations.type", 5, 28, "old partition"),
        ("operations.dst_extents.start_block", 17, 28, "blocks 17-32"),
        ("operations.dst_extents.start_block", 2**64 - 1, 28, "the partition has 32"),
        ("operations.data_offset", 5, 28, "in the order"),
        ("operations.data_length", 2**63, 28, "lies past"),
        ("operations.data_sha256_hash", b"", 38, "operation hash"),
        ("partition_name", "../boot", 23, "cannot name"),
        ("partition_name", "vendor", 7, "no partition vendor_b"),
        ("partition_name", "userdata", 7, "no partition userdata_b"),
        ("new_partition_info.size", 2 * MIB, 60, "does not fit in boot_b"),
        ("new_partition_info.hash", b"", 13, "no SHA-256"),
        ("old_partition_info.size", BLOCK, 45, "minor version 0"),
        ("hash_tree_extent.num_blocks", 1, 56, "hash algorithm"),
        ("fec_extent.num_blocks", 33, 56, "verity data of boot"),
        ("new_partition_info.size", 2**40, 23, "the limit is 64 GiB"),
        ("operations.type", 6, 28, "takes none"),
        ("block_size", 4095, 23, "blocks of 4095 bytes"),
        ("signatures_size", 2**30, 23, "claims a payload signature"),
        ("signatures_size", 0, 17, "no payload signature"),
        ("signatures_offset", 2**20, 12, "the data ends at"),
    ],
)
def test_a_manifest_that_cannot_work_is_refused_at_once(phone, path, value, code, cause):
    result = refused(phone, simple(phone, edit=_setting(path, value)))
    assert (result.code, cause in result.message) == (code, True), result.message


@pytest.mark.parametrize(
    ("parts", "code", "cause"),
    [
        ([], 23, "it has 0 partitions"),
        ([full("boot", BOOT)] * 2, 23, "lists boot 2 times"),
        ([Part("boot", BOOT).add("ZERO", [(0, 32), (0, 1)])], 28, "writes 135168 bytes into"),
        ([Part("boot", BOOT, BOOT).add("SOURCE_COPY", [(0, 2)], [(0, 1)])], 28, "copies 4096"),
    ],
)
def test_partitions_that_cannot_work_are_refused_at_once(phone, parts, code, cause):
    result = refused(phone, Payload(phone.key, *parts))
    assert (result.code, cause in result.message) == (code, True), result.message


def test_a_source_larger_than_its_partition_names_both_sizes(phone):
    part = Part("boot", BOOT, bytes(2 * MIB)).add("SOURCE_COPY", [(0, 32)], [(0, 32)])
    result = refused(phone, Payload(phone.key, part))
    assert (result.code, f"{MIB} bytes, and should have {2 * MIB}" in result.message) == (20, True)


def test_a_file_cut_short_is_refused_at_once(phone):
    payload = simple(phone)
    payload.data = payload.data[:-1000]
    result = refused(phone, payload, {})
    assert (result.code, "truncated" in result.message) == (9, True)


@pytest.mark.parametrize("size", [10, 100, 5000])
def test_a_download_that_ends_early_is_error_9_wherever_it_ends(phone, size):
    payload = simple(phone)
    headers, payload.data = payload.headers(), payload.data[:size]
    result = refused(phone, payload, headers)
    assert (result.code, f"only {size}" in result.message) == (9, True)


def test_a_changed_source_names_the_blocks_and_the_build(phone):
    part = Part("boot", BOOT[: 8 * BLOCK], BOOT).add("SOURCE_COPY", [(0, 4)], [(0, 4)])
    payload = Payload(phone.key, part.add("SOURCE_COPY", [(4, 4)], [(4, 4)]))
    package = payload.zip(phone.scratch / "ota.zip", {"pre-build": "demo/the-old-build"})
    phone.write(BY_NAME + "boot_a", flip(BOOT, 5 * BLOCK))
    result = refused(phone, package)
    assert result.code == 20
    assert "boot has unexpected contents in blocks 4-7" in result.message
    assert "demo/the-old-build" in result.message

    phone.write(BY_NAME + "boot_a", flip(BOOT, 20 * BLOCK))  # which no operation reads
    assert apply(phone, package).code == 0


@pytest.mark.parametrize(("ruined", "code"), [([5, 20], 0), ([5, 6, 7], 20)])
def test_a_damaged_source_is_read_through_its_fec_and_not_written(phone, ruined, code):
    image = avb_image(BOOT)
    part = Part("boot", BOOT, image).add("SOURCE_COPY", [(0, 16)], [(0, 16)])
    payload = Payload(phone.key, part.add("BROTLI_BSDIFF", [(16, 16)], [(16, 16)]))
    for number in ruined:
        image = image[: number * BLOCK] + noise(1, number) + image[(number + 1) * BLOCK :]
    phone.write(BY_NAME + "boot_a", image)
    result = apply(phone, payload)
    assert result.code == code, result.message
    assert phone.read(BY_NAME + "boot_a").startswith(image)
    if result.success:
        assert_installed(phone, payload)
        assert "boot_a has 2 damaged blocks" in result.warnings[0]


def test_with_no_hash_of_its_own_an_operation_relies_on_the_partitions(phone):
    part = Part("boot", BOOT, BOOT).add("SOURCE_COPY", [(0, 32)], [(0, 32)])
    payload = Payload(phone.key, part, edit=_setting("operations.src_sha256_hash", b""))
    assert refused(phone, payload).code == 20
    phone.write(BY_NAME + "boot_a", BOOT)
    assert apply(phone, payload).code == 0


def test_a_wrong_offset_and_a_deflated_payload_are_explained(phone):
    payload = simple(phone)
    stored = payload.zip(phone.scratch / "stored.zip")
    deflated = payload.zip(phone.scratch / "deflated.zip", method=zipfile.ZIP_DEFLATED)
    offset = stored.read_bytes().index(b"CrAU")
    with phone.open() as device:
        for request, cause in (
            (Request(str(stored), offset + 1), f"--offset={offset} --size={len(payload.data)}"),
            (Request(str(deflated), offset), "is compressed (deflated)"),
            (Request(str(deflated)), "is compressed (deflated)"),
        ):
            result = apply_request(device, request)
            assert (result.code, cause in result.message) == (21, True)
        assert apply_request(device, Request(str(stored), offset, 99_999)).code == 11
        assert apply_request(device, Request(f"file://{stored}", offset)).code == 0


def test_a_payload_may_be_on_the_device(phone):
    phone.write("/data/ota_package/only-here.bin", simple(phone).data)
    assert apply(phone, "file:///data/ota_package/only-here.bin").code == 0
    assert apply(phone, "file:///data/ota_package/nowhere.bin").code == 9


def test_a_device_without_slots_is_told_so(make_phone):
    phone = make_phone()
    result = apply(phone, simple(phone))
    assert (result.code, "--ab" in result.message) == (7, True)


def test_one_second_older_is_a_downgrade_and_equal_is_not(phone):
    result = refused(phone, simple(phone, max_timestamp=BUILT - 1))
    assert result.code == 51
    for words in "2023-11-14 22:13:19 UTC", "2023-11-14 22:13:20 UTC", "ota build --downgrade":
        assert words in result.message
    assert apply(phone, simple(phone, max_timestamp=BUILT)).code == 0


@pytest.mark.parametrize(
    ("allow", "debuggable", "code"), [("true", "1", 0), ("true", "0", 51), ("", "1", 51)]
)
def test_a_downgrade_needs_both_properties(make_phone, allow, debuggable, code):
    properties = {"ro.ota.allow_downgrade": allow, "ro.debuggable": debuggable}
    phone = ab_phone(make_phone, properties=properties)
    assert apply(phone, simple(phone, max_timestamp=1)).code == code


@pytest.mark.parametrize(
    ("version", "partial", "code"),
    [("99", False, 51), ("100", False, 0), ("", False, 0), ("", True, 23), ("x", False, 23)],
)
def test_a_partitions_own_version(make_phone, version, partial, code):
    phone = ab_phone(make_phone, properties={"ro.system.build.date.utc": "100"})
    payload = Payload(phone.key, full("system", BOOT, version=version), partial_update=partial)
    assert apply(phone, payload).code == code


@pytest.mark.parametrize(("state", "code", "wipes"), [("green", 51, False), ("orange", 0, True)])
def test_an_older_patch_level_needs_an_unlocked_phone(make_phone, state, code, wipes):
    properties = {"ro.build.version.security_patch": "2024-02-01"}
    phone = ab_phone(make_phone, properties=properties | {"ro.boot.verifiedbootstate": state})
    assert apply(phone, simple(phone, security_patch_level="2024-01-05")).code == code
    assert (b"--wipe_data" in phone.read(BY_NAME + "misc")) == wipes


def test_a_package_may_declare_that_its_patch_level_is_older(make_phone):
    phone = ab_phone(make_phone, properties={"ro.build.version.security_patch": "2024-02-01"})
    payload = simple(phone, security_patch_level="2024-01-05")
    assert apply(phone, payload, payload.headers(SPL_DOWNGRADE="1")).code == 0


@pytest.mark.parametrize(("guarded", "code"), [("", 0), ("true", 51)])
def test_boot_may_go_back_unless_the_device_guards_it(make_phone, guarded, code):
    guard = {"ro.build.ab_update.gki.prevent_downgrade_version": guarded}
    phone = ab_phone(make_phone, properties={"ro.bootimage.build.date.utc": "100", **guard})
    assert apply(phone, Payload(phone.key, full("boot", BOOT, version="99"))).code == code


@pytest.mark.parametrize(
    ("check", "left_out", "warned"),
    [
        (lzma.CHECK_CRC32, None, []),
        (lzma.CHECK_CRC64, None, ["(28): its xz data has a CRC64 check"]),
        (lzma.CHECK_NONE, "METADATA_SIZE", ["(32): an official build needs"]),
        (lzma.CHECK_NONE, "FILE_HASH", ["(10): it needs the header FILE_HASH"]),
    ],
)
def test_what_only_a_phone_refuses_is_applied_with_a_warning(make_phone, check, left_out, warned):
    phone, image = ab_phone(make_phone), noise(1)
    part = Part("boot", image).add("REPLACE_XZ", [(0, 1)], data=lzma.compress(image, check=check))
    headers = (payload := Payload(phone.key, part)).headers()
    headers.pop(left_out, None)
    result = apply(phone, payload, headers)
    assert result.code == 0
    assert all(text in warning for text, warning in zip(warned, result.warnings, strict=True))
