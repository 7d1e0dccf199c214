"""Manifests and adb messages past a limit, through the real commands, with 1 GiB of memory."""

import json
import socket
import struct
import subprocess

import pytest

from recovery.address import parse_address
from recovery.sideload.messages import AdbCommand, AdbMessage
from tests.support.commands import environment
from tests.support.oversized import capped, caps
from tests.support.payloads import Payload, ab_phone, assert_installed, full, noise
from updater.base.sizes import MIB
from updater.package.payload.container import MAX_OPERATIONS


def header(manifest_size):
    return struct.pack(">4sQQI", b"CrAU", 2, manifest_size, 0)


def update(phone, path, status):
    options = "--update", "--follow", f"--payload=file://{path}"
    return capped("update_engine_client", "-d", phone.folder, *options, status=status)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "payload.bin"


def test_a_header_that_claims_exabytes(make_phone, path):
    path.write_bytes(header(2**60))
    assert "the limit is 32 MiB" in capped("ota", "inspect", path)
    assert "the limit is 32 MiB" in update(ab_phone(make_phone), path, 1)


def test_a_manifest_of_empty_operations(path):
    operations = b"\x42\x00" * 2**23
    manifest = b"\x6a\x80\x80\x80\x08" + operations  # one partition, of 2**24 bytes
    path.write_bytes(header(len(manifest)) + manifest)
    said = capped("ota", "extract", path, "-o", path.with_name("out"))
    assert f"limit of {MAX_OPERATIONS} operations" in said


def test_a_manifest_as_large_as_real_ones_installs(make_phone, release_key, path):
    def pad(manifest):
        unread_field = b"\xfa\x7f\x64" + bytes(100)  # as merge operations are, in real ones
        manifest.partitions[0].MergeFromString(unread_field * 102_000)

    phone, payload = ab_phone(make_phone), Payload(release_key, full("boot", noise(4)), edit=pad)
    assert len(payload.metadata) > 10 * MIB
    assert "kSuccess" in update(phone, payload.save(path), 0)
    assert_installed(phone, payload)


def test_an_adb_message_that_claims_gigabytes(phone):
    message = bytearray(AdbMessage(AdbCommand.CONNECT, 0, 0).encode())
    struct.pack_into("<I", message, 12, 2**32 - 1)
    argv = ["recovery", "sideload", "-d", phone.folder, "--json", "--listen", "127.0.0.1:0"]
    options = {"stdout": subprocess.PIPE, "env": environment(), "preexec_fn": caps()}
    with subprocess.Popen(argv, **options) as server:
        try:
            events = map(json.loads, server.stdout)
            place = next(e["subject"] for e in events if e.get("subject", "").startswith("on "))
            port = parse_address(place.removeprefix("on ")).port
            with socket.create_connection(("127.0.0.1", port), timeout=60) as peer:
                peer.sendall(message)
                assert peer.recv(1) == b""
            refusal = next(e["text"] for e in events if e.get("text", "").startswith("Refused"))
            assert "4294967295 bytes; the limit is 1048576" in refusal
            assert server.poll() is None
        finally:
            server.kill()
