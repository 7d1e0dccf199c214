import json
import signal
import socket
import subprocess
from contextlib import contextmanager

import pytest

from recovery.address import parse_address
from recovery.sideload.messages import AdbCommand, AdbMessage
from recovery.sideload.protocol import VERSION
from tests.support.adb import free_port, private_adb
from tests.support.commands import environment, needs

WRITE_RESULT = 'package_extract_file("result", "/cache/result");'


class Server:
    def __init__(self, process):
        self.process = process

    def next(self, event):
        return next(e for e in map(json.loads, self.process.stdout) if e["event"] == event)

    def address(self):
        while not (subject := self.next("phase")["subject"]).startswith("on "):
            pass
        return subject.removeprefix("on ")


@contextmanager
def serving(phone, *words):
    verb, *options = words or ("sideload", "--listen", ":0")
    argv = ["recovery", verb, "-d", phone.folder, "--json", *options]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, env=environment()) as process:
        try:
            yield Server(process)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def adb(tmp_path_factory):
    with private_adb(tmp_path_factory.mktemp("adb")) as client:
        yield client


@needs("adb")
@pytest.mark.parametrize("words", [("sideload",), ("boot", "--sideload_auto_reboot")])
def test_a_signed_package_is_installed(make_phone, adb, words):
    phone = make_phone(properties={"ro.recovery.sideload.listen": "0"})
    with serving(phone, *words) as server:
        address = server.address()
        assert address.startswith("127.0.0.1:")
        adb.sideload(address, phone.package(WRITE_RESULT, {"result": b"new"}))
        assert server.process.wait(60) == 0
    assert phone.read("/cache/result") == b"new"
    assert phone.read("/cache/recovery/last_install").startswith(b"/sideload/package.zip\n1\n")
    assert "BCB: empty" in phone("status").text


@needs("adb")
def test_an_unsigned_package_fails_at_both_ends(phone, adb):
    with serving(phone) as server:
        adb.sideload(server.address(), phone.zip(WRITE_RESULT, {"result": b"new"}), status=1)
        assert "signature verification failed" in server.next("finished")["summary"]
        assert server.process.wait(60) == 1
    assert "/cache/result" not in phone.tree("/cache")


@needs("adb")
def test_a_broken_script_is_explained_as_a_check_would(phone, adb):
    with serving(phone) as server:
        adb.sideload(server.address(), phone.package("nope()\r\n"), status=1)
        detail = server.next("finished")["detail"]
    assert "CRLF" in detail
    assert 'updater-script:1:1: error: unknown function "nope"' in detail


@needs("adb")
def test_a_package_with_stages_is_sent_once_for_each(phone, adb):
    script = f"""if get_stage("/misc") == "2/2" then {WRITE_RESULT}
        else set_stage("/misc", "2/2"); reboot_now("/misc", "recovery") endif;"""
    package = phone.package(script, {"result": b"second"})
    with serving(phone) as server:
        for _ in range(2):
            adb.sideload(server.address(), package)
        assert server.process.wait(60) == 0
    assert phone.read("/cache/result") == b"second"


def test_boot_listens_where_it_is_told(phone):
    port = free_port()
    with serving(phone, "boot", "--sideload", "--listen", str(port)) as server:
        assert server.address() == f"127.0.0.1:{port}"


def test_a_broken_transfer_fails_and_leaves_no_request(phone):
    with serving(phone) as server:
        with socket.create_connection(parse_address(server.address())) as host:
            host.sendall(AdbMessage(AdbCommand.CONNECT, VERSION, 4096).encode())
            host.sendall(AdbMessage(AdbCommand.OPEN, 2, 0, b"shell:").encode())
            while "Refused: the only services" not in server.next("print")["text"]:
                pass
            host.sendall(AdbMessage(AdbCommand.OPEN, 1, 0, b"sideload-host:9000:4096").encode())
            while "Receiving" not in server.next("print")["text"]:
                pass
        assert "nothing was installed" in server.next("finished")["detail"]
        assert server.process.wait(60) == 1
    assert "BCB: empty" in phone("status").text


def test_stopping_the_wait_leaves_no_request(phone):
    with serving(phone) as server:
        server.address()
        server.process.send_signal(signal.SIGTERM)
        assert server.process.wait(60) == 143
    assert "BCB: empty" in phone("status").text


def test_a_busy_port_and_a_bad_address_are_explained(phone):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        port = busy.getsockname()[1]
        said = phone("sideload", "--listen", port, status=1).text
    assert f"cannot listen on 127.0.0.1:{port}" in said
    assert "is not a port" in phone("sideload", "--listen", "localhost:http", status=2).text


@needs("adb")
@pytest.mark.parametrize(("target", "bcb"), [((), "BCB: empty"), (["recovery"], "--show_text")])
def test_adb_reboot_is_no_success_and_does_not_lead_back_to_the_wait(phone, adb, target, bcb):
    with serving(phone) as server:
        adb("connect", address := server.address())
        adb("-s", address, "reboot", *target)
        assert "nothing was installed" in server.next("finished")["detail"]
        assert server.process.wait(60) == 1
    assert bcb in phone("status").text
