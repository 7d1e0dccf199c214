import hashlib
import json
import os
import shlex
import signal
import subprocess
import time

import pytest

from tests.support.commands import environment, needs, run
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.programs import needs_sandbox
from updater.base.sizes import MIB

FLASH = f'package_extract_file("boot.img", "{BY_NAME}boot");'
OVERWRITING = f"""{MOUNT_SYSTEM}assert(read_file("/system/version") == "old");
package_extract_file("version", "/system/version");
"""
WORKERS_NEVER_FINISH = """
import multiprocessing, os, signal, sys

def wait_in_a_workers_copy(event, arguments):
    if event == "open" and "/work-" in str(arguments[0]) and multiprocessing.parent_process():
        os.mkdir(f"{os.path.dirname(__file__)}/waiting-{os.getpid()}")
        signal.pause()

sys.addaudithook(wait_in_a_workers_copy)
"""
FAILS_THE_THIRD_TIME = """
assert(!read_file("/cache/recovery/second"));
write_value("t", if read_file("/cache/recovery/first") then "/cache/recovery/second"
                 else "/cache/recovery/first" endif);
"""


def rehearse(phone, *arguments, **options):
    return run("ota", "rehearse", "-d", phone.folder, *arguments, **options)


def fingerprint(folder):
    def of(path):
        is_small = path.is_file() and path.stat().st_size <= 16 * MIB
        return path.stat().st_mtime_ns, is_small and hashlib.sha1(path.read_bytes()).digest()

    return {path: of(path) for path in [folder, *folder.rglob("*")]}


@pytest.fixture
def flashing(phone):
    return phone.package(FLASH, {"boot.img": b"kernel" * 1000})


@pytest.fixture
def overwriting(phone):
    phone.write("/system/version", b"old")
    return phone.package(OVERWRITING, {"version": "new"})


def test_a_sound_package_passes_and_nothing_is_left_or_changed(phone, flashing, tmp_path):
    phone.write("/data/photo", b"x")
    (scratch := tmp_path / "scratch").mkdir()
    before = fingerprint(phone.folder)
    done = rehearse(phone, flashing, "--cuts=10", "--json", env={"TMPDIR": scratch})
    report = json.loads(done.stdout)
    assert (report["cuts"], report["failures"], report["every_point"]) == (10, [], False)
    assert fingerprint(phone.folder) == before
    assert not any(scratch.iterdir())


def test_a_script_that_overwrites_what_it_asserts(phone, overwriting, tmp_path):
    report = json.loads(rehearse(phone, overwriting, "--json", status=1).stdout)
    failure = next(one for one in report["failures"] if one["differences"])
    assert failure["where"][0].startswith('line 3: package_extract_file("version"')
    assert "assert failed" in failure["error"]
    assert failure["differences"] == ["/system/version has size 0, not 3"]

    again = run(*shlex.split(failure["replay"]), "--keep", tmp_path / "cut", status=1).text
    assert f"FAILED {failure['cut']}" in again
    assert f"replay: {failure['replay']}" in again
    phone.folder = tmp_path / "cut"
    assert phone.read("/system/version") == b""
    phone("reboot", status=1)


def test_the_seed_alone_decides(phone, overwriting):
    def failures(*arguments):
        return json.loads(rehearse(phone, overwriting, "--json", *arguments, status=1).stdout)

    report = failures("--cuts=20", "--seed=3", "-j1")
    assert report == failures("--cuts=20", "--seed=3", "-j2")


def test_a_failure_that_takes_two_cuts_is_replayed(phone):
    phone.write("/cache/recovery/log", b"")
    package = phone.package(FAILS_THE_THIRD_TIME)
    report = json.loads(rehearse(phone, package, "--json", status=1).stdout)
    assert all(len(failure["where"]) == 2 for failure in report["failures"])
    failure = report["failures"][0]
    again = json.loads(run(*shlex.split(failure["replay"]), "--json", status=1).stdout)
    assert again["failures"] == [failure]


@needs("bwrap")
def test_a_result_that_is_never_the_same_is_explained(phone):
    package = phone.package('run_program("/sbin/sh", "-c", "head -c 16 /dev/urandom >/cache/id");')
    text = rehearse(phone, package, "--cuts=6", status=1).text
    assert "not the same twice even with no cut" in text
    assert "/cache/id has other contents" in text


def test_a_factory_reset(phone):
    phone.write("/data/photo", b"x")
    text = rehearse(phone, "--wipe_data", "--cuts=6", "--faults").text
    assert "6 power cuts" in text
    assert "6 storage faults, seed 0: all survived" in text
    assert phone.read("/data/photo") == b"x"


def test_stubs_are_listed_and_sleep_is_not_waited_for(phone):
    package = phone.package('vendor.check();\nifelse(getprop("x"), sleep(9999));')
    assert "vendor.check" in rehearse(phone, package, status=1).text
    text = rehearse(phone, package, "--stub=vendor.check", "--cuts=2").text
    assert "skipped: " in text
    assert "vendor.check" in text


@needs("bwrap")
@needs_sandbox
@pytest.mark.parametrize("is_safe", [False, True])
def test_a_shell_installer_is_cut_inside(phone, is_safe):
    work, mark = "echo 1 >/cache/work; sync", "touch /cache/done; sync"
    steps = [work, mark] if is_safe else [mark, work]
    lines = ["#!/sbin/sh", "[ -e /cache/done ] && exit 0", *steps]
    package = phone.package(updater="\n".join(lines))
    report = json.loads(rehearse(phone, package, "--cuts=24", "--json", status=1 - is_safe).stdout)
    assert report["verdict"] == ("survives" if is_safe else "fails")
    if not is_safe:
        assert "running /tmp/update-binary" in report["failures"][0]["where"][0]
        assert report["failures"][0]["differences"] == ["/cache/work is missing"]


def test_a_package_that_never_installs(phone):
    text = rehearse(phone, phone.package('abort("wrong model");'), status=1).text
    assert "fails even with no power cut" in text
    assert "wrong model" in text
    assert "signature" in rehearse(phone, phone.zip(FLASH), status=1).text


def test_wrong_usage(phone, flashing, tmp_path):
    rehearse(phone, status=2)
    for arguments in ["--wipe_data"], ["--cuts=0"], ["--replay=7"], ["--keep=x"]:
        rehearse(phone, flashing, *arguments, status=2)
    assert "recovery init" in run("ota", "rehearse", flashing, status=1).text
    assert "not a virtual device" in run("ota", "rehearse", "-d", tmp_path, flashing, status=1).text
    assert "no point 999" in rehearse(phone, flashing, "--replay=install:999:lost", status=1).text
    keeping = "--replay=install:1:lost", "--keep", phone.folder
    assert "exists" in rehearse(phone, flashing, *keeping, status=1).text


@pytest.mark.parametrize(
    ("stop", "send"),
    [(signal.SIGINT, os.killpg), (signal.SIGTERM, os.kill), (signal.SIGHUP, os.killpg)],
)
def test_an_interruption_leaves_nothing_behind(phone, tmp_path, stop, send):
    (tmp_path / "sitecustomize.py").write_text(WORKERS_NEVER_FINISH)
    package = phone.package(FLASH, {"boot.img": "x"})
    (scratch := tmp_path / "scratch").mkdir()
    argv = ["ota", "rehearse", "-d", phone.folder, package, "-j2"]
    with subprocess.Popen(
        argv,
        env=environment(TMPDIR=scratch, PYTHONPATH=tmp_path),
        stderr=subprocess.PIPE,
        start_new_session=True,
    ) as process:
        while process.poll() is None and len(list(tmp_path.glob("waiting-*"))) < 2:
            time.sleep(0.02)
        send(process.pid, stop)
        assert process.stderr.read().strip() == b"Aborted!"
    assert process.returncode == 1
    assert not any(scratch.iterdir())
