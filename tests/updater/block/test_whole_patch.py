import errno
import random

import pytest

from tests.support.block_otas import BLOCK, METADATA, OLD_BUILD, emmc, noise, sha1
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.interruptions import (
    SMALL,
    Recorder,
    cut_power,
    restore,
    run_watched,
    snapshot,
    survive_cuts,
)
from updater.base.sizes import KIB, MIB
from updater.device.files import Attributes
from updater.patch.bsdiff import make_bsdiff

OLD = noise(5)
NEW = b"patched" + OLD
ENTRIES = {"p": make_bsdiff(OLD, NEW), **METADATA}
BOOT, FILE = BY_NAME + "boot", "/system/bin/su"
ATTRIBUTES = Attributes(1000, 2000, 0o4750, 0x40, "u:object_r:su_exec:s0")
BOTH = f'"{emmc("boot", NEW)}", "{emmc("boot", OLD)}"'
PATCH_PARTITION = (
    f"assert(patch_partition_check({BOTH}), apply_patch_space({len(OLD)}));\n"
    f'assert(patch_partition({BOTH}, package_extract_file("p")));'
)


def apply_patch(source, target="-", result=NEW):
    hashes = "" if ":" in source else f", {sha1(NEW)}, {sha1(OLD)}"
    return (
        f'{MOUNT_SYSTEM}assert(apply_patch_check("{source}"{hashes}));\n'
        f'assert(apply_patch("{source}", "{target}", {sha1(result)}, {len(NEW)}, '
        f'{"0" * 40}, package_extract_file("p"), {sha1(OLD).upper()}, package_extract_file("p")));'
    )


@pytest.fixture
def loaded(make_phone):
    def make(**sizes):
        phone = make_phone(
            {**SMALL, "boot": 8 * BLOCK, "recovery": 8 * BLOCK, "system": MIB} | sizes
        )
        phone.write(BOOT, OLD)
        phone.write(FILE, OLD)
        with phone.open() as device, device.mounted(FILE):
            device.files.set_attributes(FILE, ATTRIBUTES)
        return phone

    return make


@pytest.mark.parametrize(
    ("target", "volume"), [(FILE, MIB), ("/system/other", MIB), (FILE, 8 * BLOCK)]
)
def test_a_file_survives_any_cut_with_its_attributes(loaded, target, volume):
    phone = loaded(system=volume)

    def check():
        files = {path: info for path, info in phone.tree("/system").items() if info.size}
        info = files[target]
        assert set(files) == {FILE, target}
        assert phone.read(target) == NEW
        assert (
            Attributes(info.uid, info.gid, info.mode, info.capabilities, info.label) == ATTRIBUTES
        )

    survive_cuts(phone, phone.zip(apply_patch(FILE, target), ENTRIES), check)
    assert phone.read(FILE) == (NEW if target == FILE else OLD)


def test_what_an_earlier_cut_left_is_gone_after_a_cut_at_the_rename(loaded):
    phone, whole = loaded(), Recorder()
    phone.write(f"{FILE}.patch", NEW[:100])
    package, before = phone.zip(apply_patch(FILE), ENTRIES), snapshot(phone)
    run_watched(phone, package, whole)
    renamed = max(at for at, one in enumerate(whole.operations) if b'"su"' in one.data)
    for seed in range(24):
        cut_power(phone, before, whole.operations[: renamed + 1], random.Random(seed))
        assert run_watched(phone, package, is_retry=True).status == 0
        assert set(phone.tree("/system/bin")) == {FILE}


@pytest.mark.parametrize(
    ("blocks", "deleted"),
    [
        (7, []),
        (8, ["junk"]),
        (11, ["junk", "recovery/last_log.10"]),
        (15, ["junk", "recovery/last_log.10", "recovery/last_log.2", "recovery/last_log"]),
        (16, None),
    ],
)
def test_room_is_made_on_the_cache_in_a_phones_order(loaded, blocks, deleted):
    phone = loaded(cache=20 * BLOCK)
    package = phone.zip(f"assert(apply_patch_space({blocks * BLOCK}));")
    names = ["junk", "keep/this", "recovery/last_install"]
    for name in *names, "recovery/last_log", "recovery/last_log.2", "recovery/last_log.10":
        phone.write(f"/cache/{name}", noise(2))
    phone.write("/cache/a-package.zip", package.read_bytes())
    before = set(phone.tree("/cache"))
    assert run_watched(phone, package).status == (7 if deleted is None else 0)
    assert before - set(phone.tree("/cache")) == {f"/cache/{name}" for name in deleted or []}


@pytest.mark.parametrize(
    ("script", "target"),
    [
        (PATCH_PARTITION, "boot"),
        (apply_patch(emmc("boot", OLD, NEW)), "boot"),
        (
            apply_patch(emmc("boot", OLD).replace(f"EMMC:{BY_NAME}", "MTD:"), "MTD:recovery"),
            "recovery",
        ),
    ],
    ids=["patch_partition", "apply_patch", "recovery-from-boot"],
)
def test_a_partition_survives_any_cut_with_room_for_one_copy(loaded, script, target):
    phone = loaded(cache=24 * KIB)

    def check():
        assert phone.read(BY_NAME + target).startswith(NEW)

    survive_cuts(phone, phone.zip(script, ENTRIES), check)


@pytest.mark.parametrize(("script", "path"), [(PATCH_PARTITION, BOOT), (apply_patch(FILE), FILE)])
def test_a_retry_succeeds_after_any_failed_write(loaded, script, path):
    phone, whole = loaded(system=8 * BLOCK), Recorder()
    package, before = phone.zip(script, ENTRIES), snapshot(phone)
    run_watched(phone, package, whole)
    assert "/cache/saved.file" not in phone.tree("/cache")
    for index in range(len(whole.operations)):
        restore(phone, before)
        failed = run_watched(phone, package, Recorder(index, OSError(errno.ENOSPC, "disk full")))
        assert "disk full" in failed.explanation
        assert run_watched(phone, package, is_retry=True).status == 0
        assert phone.read(path).startswith(NEW)


@pytest.mark.parametrize(("script", "path"), [(PATCH_PARTITION, BOOT), (apply_patch(FILE), FILE)])
def test_a_changed_source_is_refused_whatever_was_saved(loaded, script, path):
    phone = loaded()
    phone.write(path, b"rooted")
    phone.write("/cache/saved.file", b"from another update")
    why = phone.run_script(script, ENTRIES).explanation
    assert f"{path.removeprefix(BY_NAME)} has unexpected contents" in why
    assert OLD_BUILD in why


@pytest.mark.parametrize(
    ("script", "sizes", "cause"),
    [
        (apply_patch(FILE, result=b"other"), {}, "did not produce the expected SHA-1"),
        (apply_patch(FILE), {"system": 5 * BLOCK}, "not enough free space for /system/bin/su"),
        (apply_patch(emmc("boot", OLD)), {"cache": 8 * KIB}, "not enough free space on /cache"),
        (PATCH_PARTITION, {"boot": 5 * BLOCK}, "does not fit in partition boot"),
        (apply_patch("EMMC:boot:12"), {}, "Failed to parse"),
        (apply_patch("/system/gone"), {}, "/system/gone is missing"),
        ('patch_partition_check("boot", "boot");', {}, 'Failed to parse target "boot"'),
        ('apply_patch_space("-1");', {}, "as byte count"),
        ('apply_patch(a, b, c, 1, d, "text");', {}, "is not blob"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_refusal_names_its_cause_and_changes_nothing(loaded, script, sizes, cause):
    phone = loaded(**sizes)
    assert cause in phone.run_script(script, ENTRIES).explanation
    assert phone.read(FILE) == phone.read(BOOT)[: len(OLD)] == OLD
