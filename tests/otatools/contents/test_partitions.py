import pytest

from edify.parser import parse
from otatools.contents.partitions import plan_package
from otatools.contents.script_outline import outline_script
from tests.support.block_otas import METADATA, ListWriter, incremental, noise
from tests.support.devices import BY_NAME, write_zip
from updater.package.archive import Archive


@pytest.fixture
def plan_of(tmp_path):
    def plan(script, entries):
        with Archive.open(write_zip(tmp_path / "rom.zip", script, entries)) as archive:
            return plan_package(archive)

    return plan


@pytest.mark.parametrize(
    ("script", "name"),
    [
        (f'package_extract_file("fw/a.img", "{BY_NAME}" + modem);', "modem"),
        ('package_extract_file("fw/a.img", add_slot_suffix("/dev/block/x/by-name/dtbo"));', "dtbo"),
        ('package_extract_file("fw/a.img", "/dev/block/mmcblk0p5");', "a"),
        (f'package_extract_file("fw/a.img", "{BY_NAME}LNX");', "a"),
        ('package_extract_file("fw/a.img", "/tmp/x"); write_raw_image("/tmp/x", boot);', "boot"),
        ('write_raw_image(package_extract_file("fw/a.img"), boot);', "boot"),
        ('write_firmware_image("PACKAGE:fw/a.img", radio);', "radio"),
        (
            'package_extract_dir(fw, "/tmp/");'
            f'run_program("/sbin/busybox", dd, "if=/tmp/a.img", "of={BY_NAME}boot");',
            "boot",
        ),
    ],
)
def test_the_ways_to_flash_an_image_are_recognised(plan_of, script, name):
    (partition,) = plan_of(script, {"fw/a.img": b"12345"}).partitions
    assert (partition.name, partition.write.entry, partition.least_size) == (name, "fw/a.img", 5)


def test_a_two_step_package_ends_with_its_boot_image(plan_of):
    flash = f'package_extract_file("{{}}.img", "{BY_NAME}boot")'.format
    script = f'if get_stage(misc) == "3/3" then {flash("boot")} else {flash("recovery")} endif;'
    plan = plan_of(script, {"boot.img": b"1", "recovery.img": b"2"})
    assert [partition.write.entry for partition in plan.partitions] == ["boot.img"]
    assert "may also write recovery.img" in plan.notes[0]


def test_checks_are_told_apart_as_of_the_source_or_the_target():
    test = 'range_sha1(system, "2,0,1") == "{}"'.format
    script = (
        f"if {test('old')} then ui_print(ok) else {test('done')} || abort() endif;"
        f"block_image_update(system, package_extract_file(list), new, patch); {test('new')};"
    )
    checks = outline_script(parse(script.encode(), "script")).range_checks
    assert {one.sha1: one.of_target for one in checks} == {"old": False, "done": True, "new": True}


def test_a_logical_partition_gets_its_size_from_the_op_list(plan_of):
    writer = incremental(noise(40), location="map_partition(system)")
    script = f"update_dynamic_partitions(package_extract_file(ops)); {writer.update()}"
    (system,) = plan_of(script, writer.entries() | {"ops": "resize system 999424"}).partitions
    assert (system.logical_size, system.least_size) == (999424, 40 * 4096)
    assert system.is_logical
    assert system.needs_source


@pytest.mark.parametrize(("blocks", "needs_source"), [([0, 7], True), (range(8), False)])
def test_an_incremental_with_only_new_blocks_needs_the_rest(plan_of, blocks, needs_source):
    writer = ListWriter(noise(8)).new(blocks)
    (system,) = plan_of(writer.update(), writer.entries() | METADATA).partitions
    assert system.needs_source == needs_source


def test_a_deeply_nested_argument_is_just_not_constant():
    script = f"package_extract_file(a, {'concat(' * 900}x{')' * 900});"
    assert outline_script(parse(script.encode(), "script")).extracted == {}
