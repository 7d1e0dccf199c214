import queue
import random
import socket
import tempfile
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from hashlib import file_digest, sha256

import pytest

from recovery.address import Address
from recovery.sideload.errors import RebootRequestedError, SideloadCancelledError, SideloadError
from recovery.sideload.messages import AdbCommand, AdbMessage, Decoder
from recovery.sideload.protocol import VERSION
from recovery.sideload.server import MAX_PEERS, SideloadServer
from tests.support.adb import private_adb
from tests.support.commands import needs
from updater.errors import DeviceError

ROOM = 100 << 20


class Watcher:
    def __init__(self):
        self.refusals = []
        self.fraction = None
        self.cancel = threading.Event()
        self.cancelled = self.cancel.is_set
        self.refused = self.refusals.append
        self.notes = queue.SimpleQueue()
        self.noted = self.notes.put

    def began(self, size):
        self.fraction = 0

    def progressed(self, fraction):
        self.fraction = fraction


def spool(size):
    if size > ROOM:
        raise DeviceError("no room")
    return tempfile.TemporaryFile()


@contextmanager
def serving(success=True, **options):
    """Yields the address, the observer, and a future of the package's digest."""
    watcher = Watcher()
    server = SideloadServer(
        Address(port=0), {"ro.product.device": "walleye"}, spool, watcher, **options
    )

    def serve():
        with server:
            digest = file_digest(server.receive(), "sha256").digest()
            server.finish(success=success)
            return digest

    with ThreadPoolExecutor() as pool:
        try:
            yield server.address, watcher, pool.submit(serve)
        finally:
            watcher.cancel.set()


def offer(address, size):
    """Connects and offers a package. Returns the socket and the device's answer."""
    channel = socket.create_connection(address, 30)
    channel.sendall(AdbMessage(AdbCommand.CONNECT, VERSION, 4096, b"host::").encode())
    channel.sendall(AdbMessage(AdbCommand.OPEN, 9, 0, b"sideload-host:%d:4096" % size).encode())
    decoder, replies = Decoder(), []
    while len(replies) < 2:
        replies += decoder.feed(channel.recv(4096) or pytest.fail("closed"))
    return channel, replies[1].verb


def write(channel, data):
    channel.sendall(AdbMessage(AdbCommand.WRITE, 9, 1, data).encode())


@needs("adb")
@pytest.mark.parametrize(("size", "success"), [((40 << 20) + 1, True), (65536, False)])
def test_the_real_adb_sends_a_package_and_learns_the_outcome(tmp_path, size, success):
    content = random.Random(1).randbytes(size)
    (tmp_path / "update.zip").write_bytes(content)
    with private_adb(tmp_path) as adb, serving(success) as (address, watcher, digest):
        adb("connect", address)
        assert "sideload device:walleye" in " ".join(adb("devices", "-l").split())
        adb("-s", address, "shell", "true", status=1)
        tracemalloc.start()
        said = adb("-s", address, "sideload", tmp_path / "update.zip", status=int(not success))
        _, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert digest.result(30) == sha256(content).digest()
    assert "Total xfer: 1.00x" in said
    assert peak < 8 << 20
    assert watcher.fraction == 1
    assert "shell" in watcher.refusals[0]


def test_bad_and_silent_peers_do_not_keep_a_good_one_out():
    with serving() as (address, watcher, digest), ExitStack() as stack:
        for _ in range(MAX_PEERS + 3):
            stack.enter_context(socket.create_connection(address))
        with socket.create_connection(address, 30) as browser:
            browser.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert browser.recv(1) == b""
        large, answer = offer(address, ROOM + 1)
        large.close()
        assert answer is AdbCommand.CLOSE
        with offer(address, 3)[0] as excessive:
            write(excessive, b"toolong")
            while excessive.recv(4096):
                pass
        with offer(address, 4)[0] as good:
            second, answer = offer(address, 4)
            second.close()
            assert answer is AdbCommand.CLOSE
            write(good, b"good")
            good.shutdown(socket.SHUT_WR)
            assert digest.result(30) == sha256(b"good").digest()
    causes = "not an adb message", "no room", "than was asked for", "on its way"
    assert all(cause in reason for cause, reason in zip(causes, watcher.refusals, strict=True))


def test_a_pulled_cable_is_an_error():
    with serving() as (address, _, digest), offer(address, 8192)[0] as channel:
        write(channel, bytes(4096))
        channel.shutdown(socket.SHUT_WR)
        with pytest.raises(SideloadError, match="lost after 4 KiB of 8 KiB; nothing was installed"):
            digest.result(30)


def test_an_interrupted_adb_is_an_error():
    with serving() as (address, _, digest), offer(address, 8192)[0] as channel:
        channel.sendall(AdbMessage(AdbCommand.CLOSE, 9, 1).encode())
        with pytest.raises(SideloadError, match="adb stopped sending"):
            digest.result(30)


def test_a_stalled_host_is_an_error(monkeypatch):
    monkeypatch.setattr("recovery.sideload.server.STALL_SECONDS", 0.2)
    with (
        serving() as (address, _, digest),
        offer(address, 8192)[0],
        pytest.raises(SideloadError, match=r"nothing for 0\.2 seconds"),
    ):
        digest.result(30)


def test_cancelling_frees_the_port():
    with serving() as (address, _, digest), pytest.raises(SideloadError, match=r"in use.*--listen"):
        SideloadServer(address, {}, spool, Watcher())
    assert isinstance(digest.exception(), SideloadCancelledError)
    socket.create_server(address).close()


def test_an_adb_that_asks_for_nothing_is_named_and_a_port_scan_is_not():
    with serving() as (address, watcher, _):
        socket.create_connection(address).close()
        offer(address, ROOM + 1)[0].close()
        with socket.create_connection(address, 30) as channel:
            channel.sendall(AdbMessage(AdbCommand.CONNECT, VERSION, 4096, b"host::").encode())
            assert channel.recv(4096).startswith(b"CNXN")
        assert "left without asking" in watcher.notes.get(timeout=30)
    assert watcher.notes.empty()


@needs("adb")
def test_adb_reboot_ends_the_wait_but_not_a_transfer(tmp_path):
    with private_adb(tmp_path) as adb:
        with serving() as (address, watcher, digest), offer(address, 4)[0] as channel:
            adb("connect", address)
            adb("-s", address, "reboot", status=1)
            write(channel, b"good")
            channel.shutdown(socket.SHUT_WR)
            assert digest.result(30) == sha256(b"good").digest()
        with serving() as (address, watcher, digest):
            adb("connect", address)
            adb("-s", address, "reboot", "edl", status=1)
            adb("-s", address, "reboot", "bootloader")
            with pytest.raises(RebootRequestedError, match="adb reboot bootloader"):
                digest.result(30)
    assert "not to 'edl'" in watcher.refusals[0]


@pytest.mark.parametrize("mishap", ["was lost", "stopped sending", "sent nothing"])
def test_over_usb_a_broken_transfer_is_followed_by_another(mishap, monkeypatch):
    hosts = []

    def plug_in(size):
        ours, theirs = socket.socketpair()
        ours.sendall(AdbMessage(AdbCommand.CONNECT, VERSION, 4096, b"host::").encode())
        ours.sendall(AdbMessage(AdbCommand.OPEN, 9, 0, b"sideload-host:%d:4096" % size).encode())
        write(ours, b"good")
        hosts.append(theirs)
        return ours

    options = {"accept_usb": lambda: hosts.pop() if hosts else None}
    if mishap == "sent nothing":
        monkeypatch.setattr("recovery.sideload.server.STALL_SECONDS", 0.3)
    with serving(**options) as (_, watcher, digest), plug_in(8192) as first:
        if mishap == "was lost":
            first.shutdown(socket.SHUT_WR)
        elif mishap == "stopped sending":
            first.sendall(AdbMessage(AdbCommand.CLOSE, 9, 1).encode())
        assert mishap in watcher.notes.get(timeout=30)
        with plug_in(4) as second:
            second.shutdown(socket.SHUT_WR)
            assert digest.result(30) == sha256(b"good").digest()
