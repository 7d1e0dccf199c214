"""The options and fstab flags of packages that have a script."""

import json
import zipfile

import pytest

from otatools.build.errors import BuildError
from tests.support.builds import (
    BLOCK,
    FSTAB,
    build,
    entry,
    metadata_of,
    noise,
    properties,
    prose,
    script_of,
    target_files,
)
from tests.support.commands import run
from tests.support.devices import BY_NAME, write_zip
from tests.support.updaters import ARM_HEADER
from updater.base.sizes import MIB
from updater.functions.dynamic import HISTORY_PATH
from updater.images.super.op_list import OP_LIST_NAME, parse_op_list
from updater.images.super.outline import outline_before

FSTAB_PATH = "RECOVERY/RAMDISK/etc/recovery.fstab"


def builds(folder, more=(), sdk=30, **info):
    def contents(number):
        names = enumerate(("system", "boot", "recovery"))
        images = {
            f"IMAGES/{name}.img": prose(9 * BLOCK - 1, n) + b"%d" % number for n, name in names
        }
        return images | {"SYSTEM/file": b"%d" % number, **dict(more)}

    return [target_files(folder, number, contents(number), sdk, **info) for number in (1, 2)]


@pytest.mark.parametrize(
    ("kind", "sdk", "path"),
    [
        ("block", 30, 'add_slot_suffix("{}")'),
        ("file", 25, '"{}" + getprop("ro.boot.slot_suffix")'),
    ],
)
def test_slotselect_is_obeyed(release_key, tmp_path, kind, sdk, path):
    fstab = FSTAB.replace("ro wait", "ro wait,slotselect").replace("s defaults", "s slotselect")
    old, new = builds(tmp_path, {FSTAB_PATH: fstab, "OTA/bin/updater": ARM_HEADER}, sdk)
    for source in None, old:
        script = script_of(build(release_key, new, source, kind, verify=True))
        for name in "system", "boot":
            assert path.format(BY_NAME + name) in script


@pytest.mark.parametrize(
    ("kind", "incremental"), [("block", False), ("block", True), ("file", True)]
)
def test_two_steps_leave_the_new_recovery_and_boot(release_key, tmp_path, kind, incremental):
    old, new = builds(tmp_path, multistage_support=1)
    package = build(release_key, new, old if incremental else None, kind, True, two_step=True)
    assert script_of(package).count("reboot_now") == 2
    assert entry(package, "boot.img") == (new / "IMAGES/boot.img").read_bytes()


def test_two_steps_start_the_recovery_that_is_signed_for_boot(release_key, tmp_path):
    files = {"IMAGES/recovery.img": noise(20 * BLOCK), "OTA/recovery-two-step.img": "for boot"}
    target = builds(tmp_path, files, multistage_support=1, boot_size=9 * BLOCK)[1]
    script = script_of(build(release_key, target, verify=True, two_step=True))
    assert f'"recovery-two-step.img", "{BY_NAME}boot"' in script


@pytest.mark.parametrize(
    ("files", "info", "message"),
    [
        ({}, {"multistage_support": 0}, "multistage_support"),
        ({FSTAB_PATH: "/misc mtd misc"}, {}, "must be an EMMC partition"),
        ({}, {"recovery_size": BLOCK}, "too large for the recovery partition"),
        ({"IMAGES/boot.img": "small"}, {"boot_size": BLOCK}, "recovery.img.* large for the boot"),
    ],
)
def test_two_steps_need_a_device_that_can_take_them(release_key, tmp_path, files, info, message):
    target = builds(tmp_path, files, **{"multistage_support": 1} | info)[1]
    with pytest.raises(BuildError, match=message):
        build(release_key, target, two_step=True)


def test_an_older_patch_level_needs_its_flag(release_key, tmp_path):
    old, new = builds(tmp_path)
    key = "ro.build.version.security_patch"
    levels = {"source_properties": {key: "2024-02-05"}, "properties": {key: "2024-01-05"}}
    with pytest.raises(BuildError, match=r"2024-01-05.*2024-02-05.*--spl_downgrade"):
        build(release_key, new, old, **levels)
    metadata = metadata_of(build(release_key, new, old, spl_downgrade=True, **levels))
    assert metadata["spl-downgrade"] == metadata["ota-wipe"] == "yes"
    payload = build(release_key, new, old, "ab", spl_downgrade=True, **levels)
    assert b"POWERWASH=1\nSPL_DOWNGRADE=1\n" in entry(payload, "payload_properties.txt")
    with pytest.raises(BuildError, match="needs an older level"):
        build(release_key, new, old, spl_downgrade=True)


def test_binary_no_signing_and_their_warnings(tmp_path):
    def built(*options):
        words = "ota", "build", "--no_signing", "--json", "--type=file", *options
        return " ".join(json.loads(run(*words, target, output).stdout)["warnings"])

    target, output = builds(tmp_path, sdk=28)[1], tmp_path / "a.zip"
    assert "no stock recovery runs" in built()
    (tmp_path / "updater").write_bytes(ARM_HEADER)
    warnings = built("--binary", tmp_path / "updater", "--worker_threads=1")
    assert warnings.count("--type block") == 1
    assert "launcher" not in warnings
    assert entry(output, "META-INF/com/google/android/update-binary") == ARM_HEADER
    with zipfile.ZipFile(output) as archive:
        assert not archive.comment


def test_binary_takes_the_updater_out_of_a_rom(tmp_path):
    rom, output = write_zip(tmp_path / "rom.zip", '"t"', {}, ARM_HEADER), tmp_path / "a.zip"
    target = builds(tmp_path)[1]
    run("ota", "build", "--no_signing", "--type=file", "--binary", rom, target, output)
    assert entry(output, "META-INF/com/google/android/update-binary") == ARM_HEADER


def test_a_dynamic_package_can_run_again_with_no_record_of_itself(
    make_phone, release_key, tmp_path
):
    """Android's updater forgets that it changed the layout, unless recovery says `retry`."""
    a, b, c = (noise(20 * BLOCK, seed) for seed in range(3))
    layouts = [
        {"main": {"system": a, "vendor": a + b + c, "odm": c}, "gone": {}},
        {"main": {"system": b + a, "product": c}, "soc": {"vendor": c + a, "odm_dlkm": b}},
    ]
    made = []
    for number, groups in enumerate(layouts, 1):
        info, images = {"super_partition_groups": " ".join(groups)}, {}
        for group, members in groups.items():
            info[f"super_{group}_partition_list"] = " ".join(members)
            images |= members
        files = {f"IMAGES/{name}.img": image for name, image in images.items()}
        made.append(target_files(tmp_path, number, files, **info))
    phone = make_phone({"system": (BLOCK, "any")}, super_size=64 * MIB, properties=properties(1))
    assert phone.install(build(release_key, made[0])).success
    package = build(release_key, made[1], made[0])
    expected = outline_before(parse_op_list(entry(package, OP_LIST_NAME)))
    assert ({*expected.sizes}, {*expected.groups}) == ({*layouts[0]["main"]}, {*layouts[0]})
    for _ in range(2):
        with phone.open() as device, device.mounted(HISTORY_PATH):
            device.files.replace(HISTORY_PATH, b"")
        outcome = phone.install(package)
        assert outcome.success, outcome.detail
        assert {name: phone.read(f"/dev/block/mapper/{name}") for name in images} == images
