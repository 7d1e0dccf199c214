import pytest

from recovery import testing
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, write_zip
from tests.support.programs import needs_sandbox
from tests.support.updaters import ARM_HEADER
from updater.package.bundled import AROMA_CONFIG

FLASH = f'package_extract_file("%s", "{BY_NAME}modem")'
IMAGES = {"a": "image a", "b": "image b"}


def flashed(tmp_path, script, entries=(), **options):
    package = write_zip(tmp_path / "a.zip", script, IMAGES | dict(entries), ARM_HEADER)
    with testing.run(package, **options) as result:
        return result.read(f"{BY_NAME}modem")[:7].strip(b"\0")


def test_a_model_that_the_package_keeps_in_a_file(tmp_path):
    script = f"""package_extract_dir("k", "/tmp/k");
        assert(getprop("ro.product.device") == file_getprop("/tmp/k/set.sh", "name"));
        {FLASH % "a"};"""
    assert flashed(tmp_path, script, {"k/set.sh": "# mine\nname=mako\n"}) == b"image a"


@pytest.mark.parametrize(
    ("props", "image"), [({}, b"image a"), ({"ro.product.device": "two"}, b"image b")]
)
def test_a_script_that_writes_only_on_certain_models(tmp_path, props, image):
    script = f"""if getprop("ro.product.device") == "one" then {FLASH % "a"} endif;
        if getprop("ro.product.device") == "two" then {FLASH % "b"} endif;"""
    assert flashed(tmp_path, script, props=props) == image


def test_an_exception_for_one_model_is_not_taken(tmp_path):
    script = (
        f"""{FLASH % "a"}; if getprop("ro.product.device") == "odd" then {FLASH % "b"} endif;"""
    )
    assert flashed(tmp_path, script) == b"image a"


@pytest.mark.parametrize(
    "read", ['sysprop("ro.product.device")', 'file_getprop("/default.prop", "ro.build.product")']
)
def test_a_guard_in_aromas_config(tmp_path, read):
    config = f'if {read} != "m7" then alert("No", ""); exit() endif; install("", "", "");'
    assert flashed(tmp_path, FLASH % "a", {AROMA_CONFIG: config}) == b"image a"


@needs_sandbox
@pytest.mark.parametrize("node", [f"{BY_NAME}LNX", "/dev/block/bml7"])
def test_a_partition_that_is_read_as_boot_holds_a_boot_image(tmp_path, node):
    script = f"""package_extract_dir("k", "/tmp");
        run_program("/sbin/dd", "if={node}", "of=/tmp/boot.img", "count=1");
        run_program("/sbin/dd", "if=/tmp/newboot.img", "of={node}");"""
    with testing.run(write_zip(tmp_path / "a.zip", script, {"k/zImage": ""})) as result:
        assert result.read(node).startswith(b"ANDROID!")


@pytest.mark.parametrize(
    ("more", "files"),
    [
        ("", {"/system/xbin/su": "removed"}),
        ('package_extract_file("a", "/system/a");', {"/system/a": "added"}),
    ],
)
def test_a_package_that_only_removes_finds_its_files(tmp_path, more, files):
    script = f'{MOUNT_SYSTEM} delete("/system/xbin/su", "/system/bin/sh/below");\n{more}'
    with testing.run(write_zip(tmp_path / "a.zip", script, IMAGES)) as result:
        assert result.files == files


def test_a_rom_that_compares_keys_finds_no_other_roms_apps(tmp_path):
    script = f"""mount("ext4", "EMMC", "{BY_NAME}userdata", "/data");
        package_extract_file("b", "/tmp/releasekey");
        read_file("/data/system/packages.xml") || {FLASH % "a"};"""
    assert flashed(tmp_path, script) == b"image a"
    assert flashed(tmp_path, script.replace("releasekey", "other")) == b""
