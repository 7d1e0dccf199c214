import pytest

from recovery import testing
from tests.support.devices import BY_NAME, MOUNT_SYSTEM, write_zip
from tests.support.programs import ARM_PROGRAM, needs_sandbox
from updater.pipe import Verb

FORMAT = f'format("ext4", "EMMC", "{BY_NAME}system", "0", "/system");'
SET = 'set_metadata("/system/bin/netcfg", "mode", 0755);'
SKIP = """package_extract_file("arm", "/tmp/arm"); set_perm(0, 0, 0755, "/tmp/arm");
    run_program("/tmp/arm");"""


@pytest.mark.parametrize(
    "call",
    [
        SET,
        'set_perm(0, 0, 0755, "/system/bin/netcfg")',
        'retouch_binaries("/system/bin/netcfg", 0)',
    ],
)
def test_a_file_of_the_earlier_build_is_assumed_only_when_asked(phone, call):
    run = phone.run_script(MOUNT_SYSTEM + call, assume_files=True)
    assert run.status == 0
    assert "assumed that the phone has /system/bin/netcfg" in run.sent(Verb.WARN)[0]
    assert phone.run_script(MOUNT_SYSTEM + call).status == 7


@pytest.mark.parametrize(
    "script",
    [
        FORMAT + MOUNT_SYSTEM + SET,
        f'package_extract_file("blank", "{BY_NAME}system");' + MOUNT_SYSTEM + SET,
        MOUNT_SYSTEM + 'delete_recursive("/system/bin/");' + SET,
        MOUNT_SYSTEM + 'delete("/system/bin/netcfg");' + SET,
        MOUNT_SYSTEM + 'package_extract_dir("bin", "/system/bin");' + SET,
        SET,
        'set_metadata("/tmp/tool", "mode", 0755);',
    ],
    ids=["formatted", "flashed", "emptied", "deleted", "misspelt", "unmounted", "ramdisk"],
)
def test_what_no_phone_would_have_gets_the_phones_answer(phone, script):
    entries = {"bin/netcgf": "x", "blank": bytes(4096)}
    result = phone.run_script(script, entries, assume_files=True)
    assert result.status == 7
    assert "Error on lstat" in result.explanation


def test_what_aroma_leaves_for_the_script_is_assumed(phone):
    run = phone.run_script('set_perm(0, 0, 0755, "/tmp/aroma-data/go.sh");', assume_files=True)
    assert run.status == 0
    assert "/tmp/aroma-data/go.sh" in run.sent(Verb.WARN)[0]


@needs_sandbox
def test_a_skipped_program_may_have_made_it_unless_a_format_came_after(phone):
    entries = {"arm": ARM_PROGRAM}
    run = phone.run_script(FORMAT + MOUNT_SYSTEM + SKIP + SET, entries, skip_programs=True)
    assert run.status == 0
    assert "set_metadata of /system/bin/netcfg" in run.sent(Verb.SKIPPED)[-1]
    run = phone.run_script(SKIP + FORMAT + MOUNT_SYSTEM + SET, entries, skip_programs=True)
    assert run.status == 7


def test_edify_run_assumes_it_unless_the_source_is_given(tmp_path):
    package = write_zip(tmp_path / "p.zip", MOUNT_SYSTEM + SET, {})
    with testing.run(package) as result:
        assert result.success, result
        assert "/system/bin/netcfg" in result.warnings[0]
    (tmp_path / "old/system").mkdir(parents=True)
    with testing.run(package, source=tmp_path / "old") as result:
        assert result.status == 7
