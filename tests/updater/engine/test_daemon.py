"""The Python API against a real daemon."""

import fcntl
import json
import shutil
import signal
import socket
import stat
import subprocess
import time

import pytest

from tests.support.commands import environment, run
from tests.support.devices import BY_NAME
from tests.support.payloads import Payload, assert_installed, boot_control, full, noise
from tests.support.web import WebServer
from updater.engine import wire
from updater.engine.client import Status, UpdateEngine, UpdateEngineCallback, UpdateError
from updater.engine.logfile import LOG_FOLDER

PATIENCE = 60


class Recorder(UpdateEngineCallback):
    def __init__(self):
        self.statuses, self.codes = [], []

    def on_status_update(self, status, percent):
        self.statuses.append((status, percent))

    def on_payload_application_complete(self, error_code):
        self.codes.append(error_code)


def eventually(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def refusal(call, *arguments):
    with pytest.raises(UpdateError) as caught:
        call(*arguments)
    return caught.value.code


@pytest.fixture(scope="module")
def payload(release_key):
    return Payload(release_key, full("system", noise(1024)))


@pytest.fixture
def server(payload):
    """Hangs halfway."""
    with WebServer(payload.data) as running:
        running.stall_at = len(payload.data) // 2
        yield running


@pytest.fixture
def daemon(phone):
    argv = ["update_engine", "-d", phone.folder]
    with subprocess.Popen(argv, env=environment(), stderr=subprocess.PIPE) as process:
        assert b"Listening" in process.stderr.readline()
        yield process
        process.terminate()


@pytest.fixture
def halfway(phone, daemon, payload, server):
    """An engine whose update waits for the server."""
    with UpdateEngine(phone.folder) as engine:
        engine.bind(recorder := Recorder())
        engine.apply_payload(server.url, headers=payload.headers())
        eventually(lambda: max(recorder.statuses, default=()) >= (Status.DOWNLOADING, 0.45))
        yield engine


def test_an_update_from_a_daemon_that_starts_and_leaves_by_itself(phone, payload):
    phone.folder = phone.folder.rename(phone.scratch / ("long" * 50))
    meeting = phone.folder / "run/update_engine"
    with UpdateEngine(phone.folder) as engine:
        engine.bind(recorder := Recorder())
        assert [stat.S_IMODE(p.stat().st_mode) for p in (meeting, meeting / "socket")] == [
            0o700,
            0o600,
        ]
        engine.apply_payload(payload.zip(phone.scratch / "ota.zip"))
        assert engine.wait(PATIENCE).success
        with open(phone.folder / "lock") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert refusal(engine.apply_payload, "again.zip") == 66
    assert list(dict(recorder.statuses)) == [0, 2, 3, 4, 5, 6]
    assert recorder.codes == [0]
    eventually(lambda: not (meeting / "socket").exists())
    assert_installed(phone, payload)
    assert b"kSuccess (0)" in b"".join(map(phone.read, phone.tree(LOG_FOLDER)))


def test_one_update_at_a_time_and_cancel(phone, halfway, server):
    assert refusal(halfway.apply_payload, server.url) == 65
    assert refusal(halfway.reset_status) == 65
    halfway.cancel()
    assert halfway.wait(PATIENCE).code == 48
    assert halfway.status().status is Status.IDLE
    assert [refusal(call) for call in (halfway.cancel, halfway.suspend, halfway.resume)] == [1] * 3
    assert boot_control(phone).active == "a"


def test_suspending_frees_the_device_and_resuming_goes_on(phone, payload, halfway, server):
    halfway.suspend()
    now = halfway.status()
    assert (now.status, now.suspended) == (Status.DOWNLOADING, True)
    assert not boot_control(phone).b.bootable
    server.release()
    halfway.resume()
    assert halfway.wait(PATIENCE).code == 0
    assert server.sent_size < 1.1 * len(payload.data)
    assert_installed(phone, payload)


def test_a_suspended_update_can_be_canceled(halfway):
    halfway.suspend()
    halfway.cancel()
    assert halfway.wait(PATIENCE).code == 48


@pytest.mark.parametrize(("number", "code"), [(signal.SIGKILL, 1), (signal.SIGTERM, 48)])
def test_after_a_kill_the_download_goes_on(phone, payload, daemon, halfway, server, number, code):
    daemon.send_signal(number)
    assert halfway.wait(PATIENCE).code == code
    daemon.wait()
    server.release()
    halfway.bind(Recorder())
    halfway.apply_payload(server.url, headers=payload.headers())
    assert halfway.wait(PATIENCE).code == 0
    assert server.sent_size < 1.15 * len(payload.data)
    assert_installed(phone, payload)


def test_the_switch_and_its_wipe_can_wait_be_made_and_be_taken_back(phone, daemon, payload):
    def next_boot():
        return boot_control(phone).active, b"--wipe_data" in phone.read(BY_NAME + "misc")

    package = payload.zip(phone.scratch / "ota.zip", POWERWASH="1")
    with UpdateEngine(phone.folder) as engine:
        engine.bind(Recorder())
        engine.apply_payload(package, headers=["SWITCH_SLOT_ON_REBOOT=0"])
        assert (engine.wait(PATIENCE).code, *next_boot()) == (52, "a", False)
        for take_back in engine.reset_should_switch_slot_on_reboot, engine.reset_status:
            engine.set_should_switch_slot_on_reboot(package)
            assert (engine.wait(PATIENCE).code, *next_boot()) == (0, "b", True)
            take_back()
            assert (engine.status().status, *next_boot()) == (Status.IDLE, "a", False)
        engine.set_should_switch_slot_on_reboot()
        assert "no finished update" in engine.wait(PATIENCE).message


def test_a_late_switch_needs_the_payload_that_was_applied(phone, daemon, payload):
    other = Payload(phone.key, full("boot", noise(1))).save(phone.scratch / "other")
    with UpdateEngine(phone.folder) as engine:
        engine.bind(Recorder())
        engine.apply_payload(payload.save(phone.scratch / "p"), headers="SWITCH_SLOT_ON_REBOOT=0")
        assert engine.wait(PATIENCE).code == 52
        engine.set_should_switch_slot_on_reboot(other)
        assert "holds another update" in engine.wait(PATIENCE).message
    assert boot_control(phone).active == "a"


def test_a_callback_that_raises_does_not_hide_the_result(phone, daemon, payload, monkeypatch):
    class Faulty(UpdateEngineCallback):
        def on_payload_application_complete(self, error_code):
            raise KeyError(error_code)

    reported = []
    monkeypatch.setattr("sys.excepthook", lambda kind, *_: reported.append(kind))
    with UpdateEngine(phone.folder) as engine:
        engine.bind(Faulty())
        with pytest.raises(TimeoutError):
            engine.wait(0)
        engine.apply_payload(payload.zip(phone.scratch / "ota.zip"))
        assert engine.wait(PATIENCE).success
    assert reported == [KeyError]


def test_a_daemon_that_cannot_start_says_why(phone):
    (phone.folder / "run/update_engine/lock").mkdir(parents=True)
    with pytest.raises(wire.DaemonError, match=r"does not start: .*Is a directory"):
        UpdateEngine(phone.folder).status()
    shutil.rmtree(phone.folder / "run")
    (phone.folder / "run").touch()
    with pytest.raises(wire.DaemonError, match=r"for its socket: Not a directory"):
        UpdateEngine(phone.folder).status()


def test_a_slot_that_has_changed_is_not_switched_to(phone, daemon, payload):
    with UpdateEngine(phone.folder) as engine:
        engine.bind(Recorder())
        engine.apply_payload(payload.save(phone.scratch / "p"), headers="SWITCH_SLOT_ON_REBOOT=0")
        assert engine.wait(PATIENCE).code == 52
        phone.write(BY_NAME + "system_b", b"changed")
        engine.set_should_switch_slot_on_reboot()
        assert engine.wait(PATIENCE).code == 15
    assert boot_control(phone).active == "a"


def test_nonsense_and_a_second_daemon_do_no_harm(phone, daemon):
    for line in b"\xff\n", b"[]\n", b'{"method": "serve"}\n', b'{"method": 1, "payload": 2}\n':
        with socket.socket(socket.AF_UNIX) as peer:
            with wire.socket_address(phone.folder / "run/update_engine") as address:
                peer.connect(address)
            peer.sendall(line)
            with peer.makefile("rb") as lines:
                _greeting, *replies = map(json.loads, lines)
        assert all("malformed" in reply["error"] for reply in replies)
    assert "already running" in run("update_engine", "-d", phone.folder, status=1).text
    assert UpdateEngine(phone.folder).status().status is Status.IDLE


def test_a_payload_is_tried_by_its_metadata_alone(phone, daemon, payload, tmp_path):
    (start := tmp_path / "start.bin").write_bytes(payload.data[: payload.data_start])
    unsigned = Payload(None, full("system", noise(1))).save(tmp_path / "unsigned.bin")
    with UpdateEngine(phone.folder) as engine:
        assert engine.verify_payload_metadata(start).success
        assert "not signed" in engine.verify_payload_metadata(unsigned).message
        assert engine.allocate_space(start) == 0
