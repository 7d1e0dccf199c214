"""An emulator runs inside the sandbox, so its program reaches no more than any other."""

import errno
import os
import subprocess

import pytest

from tests.support.arm_programs import BUFFER, CPUS, HERE, arm_program, needs_qemu, result
from tests.support.programs import run_calls, shell
from updater.base.sizes import MIB
from updater.device.program import ProgramStoppedError
from updater.device.virtual.sandbox import limits

pytestmark = [needs_qemu, pytest.mark.parametrize("cpu", CPUS)]


def test_a_host_file_is_out_of_reach(device, tmp_path, cpu):
    secret = tmp_path / "secret"
    secret.write_text("host secret")
    secret.chmod(0o755)
    paths = [secret, f"/../..{secret}", "/tmp/link", f"/proc/1/root{secret}"]
    calls = [("openat", HERE, os.fsencode(path), os.O_RDWR | os.O_TRUNC, 0) for path in paths]
    calls.append(("execve", os.fsencode(secret), [b"secret"], 0))
    # qemu looks for each path below this folder first.
    before = f"ln -s {secret} /tmp/link; export QEMU_LD_PREFIX={tmp_path}"
    calls.append(("openat", HERE, b"/secret", os.O_RDONLY, 0))
    assert run_calls(device, cpu, *calls, before=before) == [-errno.ENOENT] * 6
    assert secret.read_text() == "host secret"


def test_the_emulators_own_files_go_to_the_device(device, tmp_path, cpu):
    before = f"mkdir -p {tmp_path}; export QEMU_LOG=page QEMU_LOG_FILENAME={tmp_path}/log"
    run_calls(device, cpu, before=before)
    assert device.files.read_bytes(f"{tmp_path}/log")
    assert not (tmp_path / "log").exists()


def test_there_are_no_sockets_no_tracing_and_no_host_processes(device, cpu):
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as ours:
        calls = ("socket", 2, 1, 0), ("socket", 1, 1, 0), ("ptrace", 0), ("kill", ours.pid, 0)
        assert run_calls(device, cpu, *calls) == [*[-errno.ENOSYS] * 3, -errno.ESRCH]


def test_the_memory_map_names_no_host_path(device, cpu):
    opening = "openat", HERE, b"/proc/self/maps", os.O_RDONLY, 0
    run_calls(
        device, cpu, opening, ("read", result(0), BUFFER, 9999), ("write", 1, BUFFER, result(1))
    )
    maps = device.files.read_bytes("/tmp/out")
    assert b"400000-" in maps
    assert b"/" not in maps


def test_a_folder_opened_for_fchdir_leads_nowhere_else(device, cpu):
    opening = "openat", HERE, b"/tmp", os.O_RDONLY, 0
    leaving = "openat", result(0), b"../../../device.json", os.O_RDONLY, 0
    assert run_calls(device, cpu, opening, ("fchdir", result(0)), leaving)[1:] == [0, -errno.ENOENT]


def test_bounds_hold(device, monkeypatch, cpu):
    device.files.write("/tmp/tool", [arm_program(cpu, ("pause", 0, 0, 0, 0, 0))], 0o755)
    with pytest.raises(ProgramStoppedError, match="time limit"):
        shell(device, "/tmp/tool", time_limit=0.5)
    monkeypatch.setattr(limits, "MAX_WRITTEN", MIB)
    opening = "openat", HERE, b"/dev/zero", os.O_RDONLY, 0
    with pytest.raises(ProgramStoppedError, match="wrote more than"):
        run_calls(device, cpu, opening, ("sendfile", 1, result(0), 0, 2 * MIB))
