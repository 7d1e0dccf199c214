"""Packages whose update-binary is a shell script."""

import json
import os
import signal
import subprocess
import time

import pytest

from tests.support.arm_programs import HERE, arm_program, needs_qemu, result
from tests.support.commands import environment, run
from tests.support.programs import ARM_PROGRAM, needs_sandbox

pytestmark = needs_sandbox

WAITING = "#!/sbin/sh\necho waiting; sleep 600\n"
INSTALLER = """#!/sbin/sh
OUTFD=/proc/self/fd/$2
ui_print() { echo -e "ui_print $1\\nui_print" >> $OUTFD; }
ui_print "API $1 on $(getprop ro.product.device)"
[ -p $OUTFD ] && echo "ui_print by number" >&$2
echo x >> "$3" || ui_print "the zip is read-only"
mount /system
unzip -o "$3" 'system/*' -d /
chown 0:shell /system/xbin/su; chmod 6755 /system/xbin/su
unzip -p "$3" boot.img > $(awk '$2 == "/boot" { print $1 }' /etc/recovery.fstab)
"""


def test_a_shell_installer(phone):
    entries = {"system/xbin/su": "su", "boot.img": "kernel"}
    shown = phone("install", phone.package("# dummy", entries, INSTALLER)).text
    for line in "API 3 on virtual", "by number", "the zip is read-only":
        assert line in shown
    su = phone.tree("/system")["/system/xbin/su"]
    assert (su.gid, su.mode, su.size) == (2000, 0o6755, 2)
    assert phone.read("/dev/block/by-name/boot").rstrip(b"\0") == b"kernel"


def test_error_1_shows_the_last_lines_of_stderr(phone):
    installer = "#!/sbin/sh\nmagiskboot unpack\nmount /efs || exit 1\n"
    shown = phone("install", phone.package(updater=installer), status=1).text
    assert "Status 1" in shown
    assert "magiskboot: not found" in shown
    assert "can't find /efs in /etc/fstab" in shown


def test_an_installer_saved_on_windows(phone):
    shown = phone("install", phone.package(updater="#!/sbin/sh\r\nexit 0\r\n"), status=1).text
    assert "CRLF" in shown


def test_a_skipped_installer_is_listed_and_is_no_install(phone):
    installer = '#!/sbin/sh\ncd /tmp; unzip "$3" tool; chmod +x tool; ./tool; exit 0\n'
    package = phone.package(None, {"tool": ARM_PROGRAM}, installer)
    shown = phone("install", package, status=1).text
    assert "/tmp/tool is a program for another CPU" in shown
    assert "skipped: " not in shown
    shown = phone("install", "--skip-programs", package, status=1).text
    assert "skipped: META-INF/com/google/android/update-binary" in shown


def test_a_program_of_a_script_finds_the_status_pipe_and_the_zip_in_ps(phone):
    tool = """#!/sbin/sh
        set -- $(ps | grep -v grep | grep -oE "update_binary(.*)")
        echo "ui_print $(unzip -p $4 greeting)" > /proc/self/fd/$3
        readlink /proc/$$/fd/$3 | grep -q pipe && echo "ui_print by number" >&$3
    """
    script = """package_extract_file("tool", "/tmp/tool"); set_perm(0, 0, 0755, "/tmp/tool");
        ui_print("before"); run_program("/tmp/tool"); ui_print("after");"""
    shown = phone("install", phone.package(script, {"tool": tool, "greeting": "hello"})).text
    assert "before\nhello\nby number\nafter\n" in shown


def test_the_zip_keeps_its_name_outside_tmp_and_keys_answer_questions(tmp_path, phone):
    installer = """#!/sbin/sh
        cmp "$3" /tmp/update.zip && rm -rf /tmp/* && unzip -l "$3" > /dev/null || exit 1
        echo "ui_print $3 $(getevent -lc 1 | awk '{ print $3 }')" >&$2
    """
    package = phone.package(None, {}, installer).rename(tmp_path / "my-choices.zip")
    report = json.loads(run("edify", "run", package, "--keys", "Down, up", "--json").stdout)
    assert report["printed"] == ["/sdcard/my-choices.zip KEY_VOLUMEDOWN"]
    assert [remark["kind"] for remark in report["remarks"]] == ["key_press"]
    assert "'left' is no key" in run("edify", "run", package, "--keys", "left", status=2).text


@needs_qemu
def test_the_packages_own_updater_runs_only_when_asked_for(phone):
    opening = "openat", HERE, b"/dev/block/by-name/boot", os.O_WRONLY, 0
    updater = arm_program("arm64", opening, ("write", result(0), b"its own", 7))
    package = phone.package('ui_print("ours");', {}, updater)
    assert "ours" in phone("install", package).text
    assert "ours" not in phone("install", "--updater", "package", package).text
    assert phone.read("/dev/block/by-name/boot").startswith(b"its own")
    refusal = phone("install", "--updater=package", "--stub=a", package, status=2).text
    assert "need our updater" in refusal


@pytest.mark.parametrize(
    ("stop", "status", "updater"),
    [
        (signal.SIGINT, 1, WAITING),
        (signal.SIGHUP, 129, WAITING),
        (signal.SIGTERM, 143, None),
        (signal.SIGKILL, -9, None),
    ],
    ids=["SIGINT", "SIGHUP", "SIGTERM", "SIGKILL"],
)
def test_a_stopped_run_leaves_nothing_behind(phone, tmp_path, stop, status, updater):
    script = 'run_program("/sbin/sh", "-c", "echo waiting; sleep 600");'
    package = phone.zip(script, updater=updater) if updater else phone.zip(script)
    (scratch := tmp_path / "scratch").mkdir()
    argv, env = ["edify", "run", "-v", package], environment(TMPDIR=scratch)
    with subprocess.Popen(argv, env=env, stdout=subprocess.PIPE, start_new_session=True) as process:
        assert b"waiting\n" in process.stdout
        os.killpg(process.pid, stop)
        if stop is signal.SIGTERM:  # `timeout` sends it twice
            time.sleep(0.002)
            os.killpg(process.pid, stop)
        assert process.wait() in (status, -signal.SIGTERM)
    if stop is signal.SIGKILL:
        run("edify", "run", phone.zip('ui_print("next");'), env={"TMPDIR": scratch})
    assert not any(scratch.iterdir())
