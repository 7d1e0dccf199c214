"""Nothing of the host is in reach, and what a program may use has bounds."""

import errno
import os
import re
import select
import shutil
import socket
import subprocess
import sys

import pytest

from tests.support.devices import BY_NAME
from tests.support.programs import FLASH, needs_sandbox, shell
from updater.base.sizes import MIB
from updater.device.program import CannotRunProgramError, ProgramStoppedError
from updater.device.virtual.sandbox import limits

pytestmark = needs_sandbox


def test_a_host_file_is_out_of_reach(device, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("host secret")
    with secret.open() as held:
        os.set_inheritable(held.fileno(), True)
        printed = shell(device, f"""
            set +e; ln -s {secret} /tmp/link; ln -s {tmp_path} /tmp/folder
            for path in {secret} /../../..{secret} /tmp/link /tmp/folder/secret \\
                /proc/1/root{secret} /proc/self/fd/{held.fileno()}; do
                cat $path; echo changed > $path; chmod 0 $path
            done
            cat <&{held.fileno()}; cd /tmp/folder; touch made
        """)  # fmt: skip
    assert not any("host secret" in line for line in printed)
    assert secret.read_text() == "host secret"
    assert secret.stat().st_mode & 0o600 == 0o600
    assert not (tmp_path / "made").exists()
    assert device.files.info("/tmp/link").link == str(secret)


def test_a_folder_that_replaces_a_symlink_is_not_made_on_the_host(device, tmp_path):
    outside = tmp_path / "outside"
    outside.mkdir()
    shell(device, f"""
        mkdir -p {outside} && ln -s {outside} /tmp/place && cd /tmp/place && cd /
        rm /tmp/place && mkdir -p /tmp/place/sub && cd /tmp/place/sub
        cp /sbin/busybox ../true && ../true
    """)  # fmt: skip
    assert list(outside.iterdir()) == []


def test_a_host_process_is_out_of_reach(device):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as ours:
        printed = shell(device, f"ps | grep -w [c]at || kill -0 {ours.pid}", status=1)
        assert "No such process" in printed[-1]
        assert ours.poll() is None


def test_a_loopback_listener_is_out_of_reach(device):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        shell(device, f"echo hello | nc 127.0.0.1 {listener.getsockname()[1]}", status=1)
        assert not select.select([listener], [], [], 0)[0]


def test_there_is_no_host_environment_and_no_terminal(device, monkeypatch):
    monkeypatch.setenv("HOST_SECRET", "x")
    printed = shell(device, "env; hostname; cat; [ ! -t 0 -a ! -t 1 -a ! -e /dev/tty ]")
    assert "HOST_SECRET=x" not in printed
    assert {"PATH=/sbin:/system/bin", "localhost"} <= set(printed)


def test_a_time_out_keeps_what_was_written(device):
    with pytest.raises(ProgramStoppedError, match=r"time limit of 1 seconds.*--program-time-limit"):
        shell(device, "echo begun > /tmp/log; sleep 600", time_limit=1)
    assert device.files.read_bytes("/tmp/log") == b"begun\n"
    assert not (device.folder / "run/sandbox").exists()


@pytest.mark.parametrize(
    ("limit", "value", "script", "complaint"),
    [
        ("MAX_OUTPUT", MIB, "cat /dev/zero", "printed more than"),
        ("MAX_WRITTEN", MIB, "cat /dev/zero > /sdcard/big", "wrote more than"),
        ("MAX_NEW_FILES", 20, "for i in $(seq 30); do : > /tmp/$i; done", "made more than 20"),
        ("MAX_PROCESSES", 8, "for i in $(seq 9); do sleep 60 & done; wait", "more than 8 proc"),
        ("MAX_MEMORY", 16 * MIB, "dd if=/dev/zero bs=32M | sleep 60", "of memory"),
    ],
)
def test_bounds(device, monkeypatch, limit, value, script, complaint):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(ProgramStoppedError, match=complaint):
        shell(device, script)


def _has_no_writer(pipe):
    """Every process of a sandbox inherits the status pipe, so its end is theirs."""
    return select.select([pipe], [], [], 30)[0] and os.read(pipe, 1) == b""


def test_background_processes_end_with_the_program(device):
    pipe, status_fd = os.pipe()
    shell(device, "setsid sleep 600 &", status_fd=status_fd)
    os.close(status_fd)
    assert _has_no_writer(pipe)
    os.close(pipe)


_RUNNER = """
import pathlib, sys
from updater.device.program import Program
from updater.device.virtual.device import VirtualDevice
script = f"mount /system; cd /system; echo >&{sys.argv[2]}; sleep 600"
program = Program(["/sbin/sh", "-c", script], print, int(sys.argv[2]))
VirtualDevice.open(pathlib.Path(sys.argv[1])).run_program(program)
"""


def test_a_killed_run_leaves_nothing_stale(phone):
    pipe, status_fd = os.pipe()
    argv = [sys.executable, "-c", _RUNNER, phone.folder, str(status_fd)]
    with subprocess.Popen(argv, pass_fds=[status_fd]) as runner:
        os.close(status_fd)
        assert os.read(pipe, 1) == b"\n"
        runner.kill()
    assert _has_no_writer(pipe)
    os.close(pipe)
    with phone.open() as device:
        assert shell(device, "mountpoint -q /system || echo free") == ["free"]
    assert not (phone.folder / "run/sandbox").exists()


_REFUSING_BWRAP = "#!/bin/sh\necho 'bwrap: No permissions to create new namespace' >&2; exit 1\n"


@pytest.mark.parametrize(
    ("tools", "cause"),
    [
        ({"busybox": None}, "bwrap is not installed .Debian: bubblewrap"),
        ({"bwrap": None}, "no static busybox is installed .Debian: busybox-static"),
        ({"bwrap": None, "busybox": "#!/bin/sh\n"}, "no static busybox"),
        ({"bwrap": _REFUSING_BWRAP, "busybox": None}, "user namespaces .*No permissions"),
    ],
)
def test_without_a_sandbox_nothing_runs_and_a_script_writes_nothing(
    phone, device, tmp_path, monkeypatch, tools, cause
):
    for name, text in tools.items():
        if text is None:
            (tmp_path / name).symlink_to(shutil.which(name))
        else:
            (tmp_path / name).write_text(text)
            (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(CannotRunProgramError, match=f"no sandbox.*{cause}.*--skip-programs"):
        shell(device, f"echo > {tmp_path}/ran")
    assert not (tmp_path / "ran").exists()
    device.close()
    run = phone.run_script(FLASH + 'run_program("/sbin/sh")', {"boot.img": "new"})
    assert re.search(f"no sandbox to run /sbin/sh in.*{cause}", run.explanation)
    assert not any(phone.read(BY_NAME + "boot"))


@pytest.mark.parametrize(
    ("refused", "cause"),
    [("start_notifying", "seccomp listener"), ("process_handle", "pidfd_open")],
)
def test_a_kernel_that_lacks_a_call_is_named(device, monkeypatch, refused, cause):
    def refuse(_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    monkeypatch.setattr(f"updater.device.virtual.sandbox.seccomp.{refused}", refuse)
    with pytest.raises(CannotRunProgramError, match=f"no sandbox.*{cause}.*not implemented"):
        shell(device, "true")
