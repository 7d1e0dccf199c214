import pytest
from hypothesis import given
from hypothesis import strategies as st

from edify.parser import parse
from otatools.trial.assume import Given, assume
from otatools.trial.properties import solve
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, write_zip
from updater.base.sizes import GIB, MIB
from updater.errors import UpdaterError
from updater.package.archive import Archive


def solved(source, **given):
    values = solve(parse(source.encode(), "s"), given, {"date": "0"})
    return {":".join(filter(None, name)): value for name, value in values.items()}


def assumed_for(folder, script, entries=(), skip_programs=False, **options):
    with Archive.open(write_zip(folder / "p.zip", script, entries, **options)) as archive:
        return assume(archive, Given(skip_programs=skip_programs))


@pytest.mark.parametrize(
    ("source", "values"),
    [
        ("getprop(a) == x || getprop(a) == y || abort()", {"a": "x"}),
        ("assert(getprop(a) == x || getprop(b) == y || abort(););", {"a": "x"}),
        ("assert(x == getprop(a) && getprop(b) == y, getprop(c))", {"a": "x", "b": "y", "c": "1"}),
        (
            "assert(getprop(a) == x); assert(getprop(a) == y || getprop(b) == z)",
            {"a": "x", "b": "z"},
        ),
        ("if getprop(a) != x then ui_print(no); abort(); endif", {"a": "x"}),
        ("ifelse(getprop(a) == x, ui_print(yes), abort())", {"a": "x"}),
        ("getprop(a) == x && abort()", {}),
        ('assert(getprop(a) != "")', {"a": "other"}),
        ("if getprop(a) == x then ui_print(yes) endif", {}),
        ("assert(is_substring(x, getprop(a)), is_substring(y, getprop(a)))", {"a": "x y"}),
        ('assert(is_substring(getprop(a), "x,y"), getprop(a) == y)', {"a": "y"}),
        ("(!less_than_int(100, getprop(date))) || abort()", {}),
        ("assert(less_than_int(100, getprop(date)))", {"date": "101"}),
        ("assert(greater_than_int(getprop(sdk), 20))", {"sdk": "21"}),
        ("if less_than_int(getprop(sdk), 21) then ui_print(old) endif", {"sdk": "21"}),
        ("assert(file_getprop(/default.prop, a) == x)", {"a": "x"}),
        ("assert(file_getprop(/system/build.prop, a) == x)", {"/system/build.prop:a": "x"}),
    ],
)
def test_guards(source, values):
    assert solved(source) == values


def test_a_given_property_is_never_overruled():
    assert solved("assert(getprop(a) == x)", a="mine") == {"a": "mine"}


def test_nodes_are_named_for_their_mount_point_or_their_image(tmp_path):
    script = """
        format("ext4", "EMMC", "/dev/block/mmcblk0p9", "0", "/system");
        mount("ext4", "EMMC", "/dev/block/mmcblk1p9", "/system");
        mount("ext3", "/dev/block/mmcblk0p12", "/data");
        run_program("/sbin/busybox", "mount", "/dev/block/mmcblk0p3", "/efs");
        package_extract_file("modem.bin", "/dev/block/mmcblk0p7");
        package_extract_file("modem.bin", "/dev/block/mmcblk0p8");
        package_extract_file("modem.bin", "/dev/logo");
        write_raw_image(package_extract_file("modem.bin"), "radio");
    """
    assumed = assumed_for(tmp_path, script, {"modem.bin": bytes(2 * MIB + 1)})
    assert {node.rpartition("/")[2]: name for node, name in assumed.aliases.items()} == {
        "mmcblk0p9": "system",
        "mmcblk1p9": "system",
        "mmcblk0p12": "userdata",
        "mmcblk0p3": "efs",
        "mmcblk0p7": "modem",
        "logo": "logo",
    }
    sizes = {name: partition.size for name, partition in assumed.partitions.items()}
    assert [sizes[name] for name in ("modem", "mmcblk0p8", "logo", "radio")] == [3 * MIB] * 4
    assert (sizes["system"], sizes["userdata"]) == (4 * GIB, 16 * GIB)


def test_an_op_list_that_changes_a_partition_finds_it_there(tmp_path):
    script = 'update_dynamic_partitions(package_extract_file("ops"))'
    ops = f"# Shrink partition odm from {2 * MIB} to {MIB}\nresize odm {MIB}\n"
    lines = list(assumed_for(tmp_path, script, {"ops": ops}).lines())
    assert "partition odm, 2 MiB, logical, in group default" in lines


def test_a_vendors_name_for_system_takes_its_place(tmp_path):
    assumed = assumed_for(tmp_path, f'mount("ext4", "EMMC", "{BY_NAME}APP", "/system")')
    assert assumed.spec().full_fstab().at("/system").device == f"{BY_NAME}APP"
    assert "system" not in assumed.usual


def test_a_shell_installers_partitions_are_read_from_its_text(tmp_path):
    shell = f"#!/sbin/sh\ndd of={BY_NAME}dtbo\ndd of={BY_NAME}boot$slot\n# {BY_NAME}old\n"
    assert list(assumed_for(tmp_path, "#", updater=shell).partitions) == ["dtbo"]


def test_only_what_a_phone_has_is_stood_in_for(tmp_path):
    script = f"""{MOUNT_SYSTEM}
        package_extract_file("a", "/system/xbin/a");
        package_extract_file("a", "/system/app/Mine/a");
        file_getprop("/system/build.prop", "ro.product.device");
        file_getprop("/tmp/aroma/choices.prop", "item");
        run_program("/tmp/probe");
        file_getprop("/tmp/config", "slot");
        file_getprop("/system/typo.prop", "a");
    """
    assumed = assumed_for(tmp_path, script)
    assert assumed.folders == ["/system/app", "/system/xbin"]
    assert assumed.files == {
        "/system/build.prop": {"ro.product.device": "virtual"},
        "/tmp/aroma/choices.prop": {},
    }
    assert "/tmp/config" in assumed_for(tmp_path, script, skip_programs=True).files
    formatted = assumed_for(tmp_path, 'format("MTD", "system");' + script)
    assert (formatted.folders, list(formatted.files)) == ([], ["/tmp/aroma/choices.prop"])


NAMES = ["mount", "format", "range_sha1", "apply_patch", "run_program", "package_extract_file"]
WORDS = [
    '""',
    "/",
    "/dev/",
    "/dev/block/..",
    "misc",
    "super",
    "/misc",
    '"a b"',
    "9" * 30,
    "EMMC:a:1",
]
ARGUMENTS = st.lists(st.sampled_from([*WORDS, "/dev/block/sda1", "map_partition(a)"]), max_size=5)


@given(st.lists(st.tuples(st.sampled_from(NAMES), ARGUMENTS), min_size=1, max_size=4))
def test_odd_arguments_give_a_device_or_our_own_error(tmp_path_factory, calls):
    script = ";".join(f"{name}({','.join(arguments)})" for name, arguments in calls)
    try:
        spec = assumed_for(tmp_path_factory.getbasetemp(), script).spec()
    except UpdaterError:
        return
    assert "misc" in {partition.name for partition in spec.all_partitions()}
