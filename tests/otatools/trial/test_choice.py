import pytest

from otatools.trial.assume import Given, assume
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, write_zip
from tests.support.programs import ARM_PROGRAM
from updater.package.archive import Archive
from updater.releases import RecoveryBuild

SDK, DEVICE, ABI = "ro.build.version.sdk", "ro.product.device", "ro.product.cpu.abi"
KNOWS_ALL = "unzip $3; getprop ro.boot.slot_suffix; ls /dev/block/mapper /system_root /system"


def for_shell(folder, text, entries=(), name="p.zip", **given):
    with Archive.open(write_zip(folder / name, "#", entries, f"#!/sbin/sh\n{text}\n")) as archive:
        return assume(archive, Given(**given))


@pytest.mark.parametrize(
    ("text", "phone", "recovery"),
    [
        ("mount /system\n# /dev/block/mapper", "android9", "twrp"),
        ("mount /system || mount /system_root", "android9", "twrp"),
        ("mount /system_root", "android10", "twrp"),
        ("mount /mnt/system", "android10", "lineage"),
        (f"cat x > {BY_NAME}boot$(getprop ro.boot.slot_suffix)", "android10", "twrp"),
        (KNOWS_ALL, "android14", "twrp"),
    ],
)
def test_the_layout_that_an_installer_knows(tmp_path, text, phone, recovery):
    assumed = for_shell(tmp_path, text)
    assert (assumed.phone.name, assumed.recovery) == (phone, recovery)


@pytest.mark.parametrize(
    ("name", "entries", "phone", "properties"),
    [
        ("SomeGapps-13.0.0-arm64-20240101.zip", {}, "android14", {SDK: "33"}),
        ("some_gapps-arm-7.1-pico.zip", {}, "android9", {SDK: "25", ABI: "armeabi-v7a"}),
        ("p.zip", {"build.prop": "arch=x86\nversion=29\n"}, "android10", {SDK: "29", ABI: "x86"}),
        ("p.zip", {"a.sh": 'req_android_sdk="19"\n'}, "android4", {SDK: "19"}),
        ("tool-1.9.zip", {"module.prop": "version=21\n"}, "android14", {SDK: "34"}),
    ],
)
def test_the_release_and_cpu_that_it_states(tmp_path, name, entries, phone, properties):
    assumed = for_shell(tmp_path, KNOWS_ALL, entries, name)
    assert assumed.phone.name == phone
    assert properties.items() <= assumed.spec().properties.items()


def test_the_users_release_outranks_the_packages(tmp_path):
    assumed = for_shell(tmp_path, KNOWS_ALL, (), "gapps-14.zip", recovery=RecoveryBuild(10))
    assert (assumed.phone.name, assumed.spec().properties[SDK]) == ("android10", "29")


@pytest.mark.parametrize(
    ("settings", "phone"),
    [
        ("is_slot_device=0;\ndump_boot;", "android9"),
        ("IS_SLOT_DEVICE=auto;\ndump_boot; # not for init_boot", "android10"),
        ("BLOCK=auto;\nIS_SLOT_DEVICE=1;\nsplit_boot;", "android10"),
        ("BLOCK=boot;\nIS_SLOT_DEVICE=1;\nsplit_boot;", "android14"),
    ],
)
def test_anykernels_settings(tmp_path, settings, phone):
    head = "do.devicecheck=1\ndevice.name1=\ndevice.name2=toro\nsupported.versions=11 - 12\n"
    assumed = for_shell(tmp_path, KNOWS_ALL, {"anykernel.sh": head + settings})
    found = assumed.spec().properties
    assert (assumed.phone.name, found[DEVICE], found[SDK]) == (phone, "toro", "31")


@pytest.mark.parametrize(
    ("text", "first", "second"),
    [
        ('[ "$(getprop ro.product.device)" = "mido" ] || exit 1', "mido", "mido"),
        ('D=`getprop ro.product.device`\nif [ "${D}" != mido ]; then exit 1; fi', "mido", "mido"),
        ("case $(getprop ro.product.device) in\n mido|x) ;; *) exit 1;; esac", None, "mido"),
    ],
)
def test_the_model_that_it_tests(tmp_path, text, first, second):
    assumed = for_shell(tmp_path, text)
    assert assumed.properties.get(DEVICE) == first
    assert assumed.other_choices[0].properties[DEVICE] == second


def test_a_flasher_gets_a_partition_for_each_image_but_the_layout_stays(tmp_path):
    text = f"""[ -e {BY_NAME}recovery_b ]; cat logo > {BY_NAME}logo; getprop ro.boot.slot_suffix
        for p in tz abl; do cat firmware/$p.* > {BY_NAME}$p$slot; done"""
    entries = {"firmware/tz.mbn": "x", "firmware/abl.elf": bytes(2**20 + 1), "busybox.bin": "x"}
    added = for_shell(tmp_path, text, entries).partitions
    assert {name: one.has_slots for name, one in added.items()} == {
        "tz": True,
        "abl": True,
        "logo": False,
    }
    assert added["abl"].size > 2**20


@pytest.mark.parametrize(
    ("script", "phone", "as_root"),
    [
        ('mount("MTD", "system", "/system")', "android4", False),
        (MOUNT_SYSTEM + 'symlink("a", "/system/lib64/b")', "android9", False),
        (f'mount("ext4", "EMMC", "{BY_NAME}system", "/system_root")', "android10", True),
        (f'assert(getprop("{SDK}") == "17")', "android4", False),
    ],
)
def test_an_edify_script_gets_the_files_of_its_time(tmp_path, script, phone, as_root):
    with Archive.open(write_zip(tmp_path / "p.zip", script)) as archive:
        chosen = assume(archive, Given()).phone
    assert (chosen.name, chosen.system_as_root) == (phone, as_root)


@pytest.mark.parametrize(("has_updater", "abi"), [(True, "arm64-v8a"), (False, "x86_64")])
def test_a_compiled_updater_outranks_tools_for_a_pc(tmp_path, has_updater, abi):
    entries = {"tools/brotli": ARM_PROGRAM.replace(b"\x28", b"\x3e")}
    updater = ARM_PROGRAM if has_updater else "#!/sbin/sh\n"
    with Archive.open(write_zip(tmp_path / "p.zip", "a", entries, updater)) as archive:
        assert assume(archive, Given()).spec().properties[ABI] == abi
