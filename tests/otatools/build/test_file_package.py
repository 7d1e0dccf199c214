import os

import pytest

from otatools.build.errors import BuildError
from tests.support.builds import (
    Link,
    apk,
    build,
    entry,
    install_here,
    noise,
    properties,
    prose,
    script_of,
    target_files,
)
from tests.support.commands import needs, run
from updater.base.sizes import MIB
from updater.package.launcher import LAUNCHER
from updater.releases import RecoveryBuild, release_of

ELF = b"\x7fELF" + bytes(60)
MTD_FSTAB = "/boot mtd boot\n/system yaffs2 system\n"
OLD = {
    "SYSTEM/app/A.apk": apk(dex=prose(60_000, 1), same=prose(20_000, 2)),
    "SYSTEM/lib/libc.so": noise(50_000, 3),
    "SYSTEM/lib/moves.so": noise(30_000, 4),
    "SYSTEM/etc/replaced": noise(5000, 5),
    "SYSTEM/gone/deep/file": "x",
    "SYSTEM/was-folder/keep": "old",
    "SYSTEM/was-file": "old",
    "SYSTEM/was-link": Link("lib/libc.so"),
    "SYSTEM/bin/ls": Link("toolbox"),
    "IMAGES/boot.img": noise(40_000, 6),
}
NEW = {
    "SYSTEM/app/A.apk": apk(dex=b"new" + prose(60_000, 1), same=prose(20_000, 2)),
    "SYSTEM/lib/libc.so": b"new" + noise(50_000, 3),
    "SYSTEM/lib64/hw/moves.so": noise(30_000, 4),
    "SYSTEM/etc/replaced": noise(5000, 7),
    "SYSTEM/elsewhere/keep": "new",
    "SYSTEM/was-folder": Link("elsewhere"),
    "SYSTEM/was-file/now": "a folder",
    "SYSTEM/was-link": "a file",
    "SYSTEM/bin/ls": Link("toybox"),
    "SYSTEM/empty/too": None,
    "IMAGES/boot.img": noise(40_000, 6) + b"longer",
}


@pytest.fixture
def builds(tmp_path):
    return target_files(tmp_path, 1, OLD), target_files(tmp_path, 2, NEW)


@pytest.fixture
def old_phone(make_phone, release_key, builds):
    phone = make_phone(properties=properties(1))
    assert install_here(phone, build(release_key, builds[0])).status == 0
    return phone


def owners(phone):
    return {
        path: (info.uid, info.gid, info.mode, info.label, info.capabilities)
        for path, info in phone.tree("/system").items()
    }


def test_full_package_replaces_whatever_was_there(old_phone, release_key, builds):
    package = build(release_key, builds[1])
    assert old_phone.install(package).success
    tree = old_phone.tree("/system")
    assert "/system/gone" not in tree
    assert tree["/system/bin/ls"].link == "toybox"
    assert tree["/system/empty/too"].type == "directory"
    assert old_phone.read("/system/lib/libc.so") == NEW["SYSTEM/lib/libc.so"]
    assert entry(package, "META-INF/com/google/android/update-binary") == LAUNCHER


def test_incremental_is_small_exact_and_can_run_twice(old_phone, release_key, builds):
    package = build(release_key, builds[1], builds[0], verify=True)
    assert package.stat().st_size < 16_000
    assert install_here(old_phone, package).status == 0
    once = old_phone.tree("/system")
    assert install_here(old_phone, package).status == 0
    assert old_phone.tree("/system") == once
    assert old_phone.read("/system/elsewhere/keep") == b"new"


def test_incremental_refuses_a_changed_file_before_writing(old_phone, release_key, builds):
    old_phone.write("/system/lib/libc.so", b"rooted")
    before = old_phone.tree("/system")
    result = install_here(old_phone, build(release_key, builds[1], builds[0]))
    assert 'E3005: "/system/lib/libc.so" has unexpected contents' in result.explanation
    assert old_phone.tree("/system") == before


def test_incremental_survives_power_cuts(old_phone, release_key, builds):
    package = build(release_key, builds[1], builds[0])
    run("ota", "rehearse", "-d", old_phone.folder, package, "--cuts", 8)


@needs("bspatch")
def test_bspatch_applies_our_patch(release_key, builds, tmp_path):
    patch = entry(build(release_key, builds[1], builds[0]), "patch/system/lib/libc.so.p")
    (tmp_path / "patch").write_bytes(patch)
    run("bspatch", builds[0] / "SYSTEM/lib/libc.so", tmp_path / "out", tmp_path / "patch")
    assert (tmp_path / "out").read_bytes() == NEW["SYSTEM/lib/libc.so"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"ro.product.device": "other"}, "E3004"), ({"ro.build.date.utc": "1700000000"}, "E3003")],
)
def test_another_device_or_a_newer_build_is_refused(
    make_phone, release_key, builds, changes, message
):
    phone = make_phone(properties=properties(1) | changes)
    assert message in install_here(phone, build(release_key, builds[1])).explanation
    assert not phone.tree("/system")


def test_a_failed_write_aborts(make_phone, release_key, builds):
    phone = make_phone({"boot": 8192, "system": MIB}, properties=properties(1))
    result = install_here(phone, build(release_key, builds[1]))
    assert result.status == 7
    assert "Failed to write the boot image" in result.explanation


def test_any_name_stays_a_literal(tmp_path, release_key):
    names = ['a"); abort("x', "back\\slash", "new\nline", "é #", os.fsdecode(b"d\xff/f\xfe")]
    old, new = (
        target_files(tmp_path, number, {f"SYSTEM/{name}": noise(3000) + tail for name in names})
        for number, tail in [(1, b""), (2, b"!")]
    )
    (new / "SYSTEM/$(link)").symlink_to('"; abort()')
    build(release_key, new, verify=True)
    assert script_of(build(release_key, new, old, verify=True)).count("apply_patch(") == 6


def test_owners_come_from_the_config_with_few_calls(make_phone, tmp_path, release_key):
    files = {f"SYSTEM/{folder}/{n}": "x" for folder in ("bin", "my lib") for n in range(30)}
    lines = [f"system/my lib/{n} 1000 1000 640 selabel=u:lib capabilities=0x0" for n in range(30)]
    lines += ["system/bin/7 0 3003 2750 selabel=u:net capabilities=0xc0"]
    config = "\r\n".join(lines).encode("utf-16")
    target = target_files(tmp_path, 1, files | {"META/filesystem_config.txt": config})
    (target / "SYSTEM/build.prop").chmod(0o777)
    package, phone = build(release_key, target, verify=True), make_phone(properties=properties(1))
    install_here(phone, package)
    found = owners(phone)
    assert found["/system/my lib/3"] == (1000, 1000, 0o640, "u:lib", 0)
    assert found["/system/bin/7"] == (0, 3003, 0o2750, "u:net", 0xC0)
    assert found["/system/bin/8"][:3] == (0, 2000, 0o755)
    assert found["/system/build.prop"][:3] == (0, 0, 0o644)
    assert script_of(package).count("set_metadata") <= 6


@pytest.mark.parametrize("sdk", [8, 10, 15, 16, 19, 21, 25])
def test_each_release_gets_only_what_its_updater_has(make_phone, tmp_path, release_key, sdk):
    more = {"OTA/bin/updater": ELF, "SYSTEM/fonts/é": "x", "SYSTEM/xbin/link": Link("../bin/ls")}
    if sdk == 8:
        more["RECOVERY/RAMDISK/etc/recovery.fstab"] = MTD_FSTAB
    old, new = (target_files(tmp_path, n, files | more, sdk) for n, files in [(1, OLD), (2, NEW)])
    recovery = RecoveryBuild(release_of(properties(1, sdk)))
    phone = make_phone(properties=properties(1), recovery=recovery)
    for package in build(release_key, old), build(release_key, new, old):
        assert entry(package, "META-INF/com/google/android/update-binary") == ELF
        result = install_here(phone, package)
        assert (result.status, result.warnings) == (0, []), result.explanation
    wanted = {f"/system/{path.relative_to(new / 'SYSTEM')}" for path in new.glob("SYSTEM/**/*")}
    assert set(phone.tree("/system")) == wanted


def test_an_updater_without_blobs_is_refused(tmp_path, release_key):
    with pytest.raises(BuildError, match=r"API level 7.*Android 2\.2"):
        build(release_key, target_files(tmp_path, 1, {"OTA/bin/updater": ELF}, sdk=7))


def test_a_file_named_like_a_patch_in_progress_is_kept(tmp_path, release_key):
    old, new = (
        target_files(tmp_path, n, {"SYSTEM/a": noise(9000 + n), "SYSTEM/a.patch": "mine"})
        for n in (1, 2)
    )
    assert entry(build(release_key, new, old, verify=True), "system/a") == noise(9002)


def test_mtd_partitions_are_named_and_written_as_such(tmp_path, release_key):
    fstab = {"RECOVERY/RAMDISK/etc/recovery.fstab": MTD_FSTAB}
    old, new = (target_files(tmp_path, n, files | fstab) for n, files in [(1, OLD), (2, NEW)])
    assert "write_raw_image(" in script_of(build(release_key, new, verify=True))
    assert '"MTD:boot:40000:' in script_of(build(release_key, new, old, verify=True))


def test_vendor_is_a_volume_of_its_own(tmp_path, release_key):
    target = target_files(tmp_path, 1, {"VENDOR/bin/hal": "x"})
    assert '"/dev/block/by-name/vendor"' in script_of(build(release_key, target, verify=True))


def test_files_too_large_for_the_partition_are_named(tmp_path, release_key):
    with pytest.raises(BuildError, match=r"SYSTEM/ of .* too large for the system partition"):
        build(release_key, target_files(tmp_path, 1, OLD, system_size=65536))
