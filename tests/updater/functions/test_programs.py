import pytest

from tests.support.devices import MOUNT_SYSTEM
from tests.support.programs import ARM_PROGRAM, needs_sandbox
from updater.pipe import Verb

pytestmark = needs_sandbox


def run_packed(phone, program, mode="0755", **options):
    script = f"""package_extract_file("tool", "/tmp/tool"); set_perm(0, 0, {mode}, "/tmp/tool");
        ui_print(run_program("/tmp/tool", "an argument"));"""
    return phone.run_script(script, {"tool": program}, **options)


@pytest.mark.parametrize(
    ("command", "result"),
    [('[ "$1" = "an argument" ]', "0"), ("exit 1", "256"), ("absent", "32512"), ("kill $$", "15")],
)
def test_the_result_is_a_wait_status(phone, command, result):
    assert run_packed(phone, f"#!/sbin/sh\n{command}").printed == [result]


def test_output_goes_to_the_log(phone):
    run = run_packed(phone, "#!/sbin/sh\necho ui_print forged; printf 'no newline' >&2")
    assert run.printed == ["0"]
    assert {"ui_print forged", "no newline"} <= set(run.sent(Verb.DEBUG))


def test_mounts_pass_between_programs_and_the_script(phone):
    run = phone.run_script(
        """run_program("/sbin/busybox", "mount", "/system");
        package_extract_file("a", "/system/a");
        run_program("/sbin/cp", "/system/a", "/system/b");
        run_program("/sbin/umount", "/system");
        ui_print("[" + is_mounted("/system") + "]");"""
        + MOUNT_SYSTEM
        + 'run_program("/sbin/mv", "/system/a", "/system/c");',
        {"a": "text"},
    )
    assert (run.printed, run.warnings) == (["[]"], [])
    assert list(phone.tree("/system")) == ["/system/b", "/system/c"]


@pytest.mark.parametrize(
    ("program", "mode", "cause"),
    [
        ("#!/sbin/sh\n", "0644", "has mode 0644, with no execute bit"),
        ("#!/sbin/sh\r\necho\r\n", "0755", "has CRLF line ends"),
        ("\ufeff#!/sbin/sh\n", "0755", "has a BOM"),
        ("echo hello\n", "0755", "has no #! line"),
        ("#!/bin/bash\n", "0755", "needs the interpreter /bin/bash, which does not exist"),
        ("#!/tmp/tool\n", "0755", "is its own interpreter"),
    ],
)
def test_a_program_that_cannot_start_gives_its_cause(phone, program, mode, cause):
    run = run_packed(phone, program, mode)
    assert (run.status, run.printed) == (0, ["256"])
    assert cause in run.warnings[0]


def test_a_missing_program_is_named(phone):
    run = phone.run_script('ui_print(run_program("/system/xbin/tool"));')
    assert run.printed == ["256"]
    assert "/system/xbin/tool does not exist; /system is not mounted" in run.warnings[0]


def test_a_failure_that_is_ignored_is_warned_of_but_for_mounting(phone):
    run = phone.run_script('run_program("/sbin/umount", "/data"); run_program("/sbin/rm", "/a"); t')
    (warning,) = run.warnings
    assert "/sbin/rm /a exited with status 1; rm: can't remove '/a'" in warning


@pytest.mark.parametrize(
    ("command", "warning"),
    [
        ("touch /system/a /system/b", "wrote in /system while it was not mounted"),
        ("restorecon -R /tmp", "changed no label"),
        ("e2fsck -fy /dev/block/by-name/system", "was not checked"),
        ("reboot recovery", "asked for a reboot"),
    ],
)
def test_work_that_is_lost_or_left_undone_is_warned_of(phone, command, warning):
    run = run_packed(phone, f"#!/sbin/sh\n{command}")
    assert run.printed == ["0"]
    assert [warning in text for text in run.warnings] == [True]


def test_a_failed_assert_shows_the_last_output(phone):
    run = phone.run_script('assert(run_program("/sbin/mount", "/efs") == "0");')
    assert run.status == 7
    assert "can't find /efs in /etc/fstab" in run.explanation


def test_a_program_for_another_cpu_stops_the_run(phone):
    run = run_packed(phone, ARM_PROGRAM)
    assert (run.status, run.sent(Verb.SKIPPED)) == (7, [])
    assert "built for ARM" in run.explanation
    assert "--skip-programs" in run.explanation


def test_only_programs_that_cannot_run_are_skipped(phone):
    run = run_packed(phone, ARM_PROGRAM, skip_programs=True)
    assert (run.status, run.printed) == (0, ["0"])
    assert run.sent(Verb.SKIPPED)[0].startswith("line 2: run_program /tmp/tool 'an argument': ")
    run = run_packed(phone, "#!/sbin/sh\nexit 2", skip_programs=True)
    assert (run.printed, run.sent(Verb.SKIPPED)) == (["512"], [])


def test_a_time_out_aborts_even_when_programs_may_be_skipped(phone):
    program = "#!/sbin/sh\necho waiting for a key; sleep 600"
    run = run_packed(phone, program, program_time_limit=1, skip_programs=True)
    assert run.status == 7
    assert "time limit of 1 seconds" in run.explanation
    assert "waiting for a key" in run.explanation
