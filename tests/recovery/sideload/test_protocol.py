import struct
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from recovery.address import Address, parse_address
from recovery.sideload.errors import ProtocolError
from recovery.sideload.messages import MAX_PAYLOAD, AdbCommand, AdbMessage, Decoder
from recovery.sideload.protocol import (
    VERSION,
    VERSION_WITH_CHECKSUMS,
    Closed,
    Connection,
    Offered,
    Received,
    Refused,
)

HOST = 77


class Host:
    """Hands messages to a connection, `step` bytes at a time."""

    def __init__(self, step=1 << 30, version=VERSION, properties=None):
        self.device = Connection(properties or {})
        self.step = step
        self.send(AdbCommand.CONNECT, version, MAX_PAYLOAD, b"host::")
        (self.greeting,) = self.replies()

    def send(self, *fields):
        data = AdbMessage(*fields).encode()
        pieces = [data[at : at + self.step] for at in range(0, len(data), self.step)]
        return [happening for piece in pieces for happening in self.device.receive(piece)]

    def replies(self):
        messages = list(Decoder().feed(self.device.outgoing))
        self.device.outgoing.clear()
        return messages

    def written(self):
        return b"".join(reply.payload for reply in self.replies() if reply.verb is AdbCommand.WRITE)

    def offer(self, size, block_size):
        (offer,) = self.send(
            AdbCommand.OPEN, HOST, 0, b"sideload-host:%d:%d\0" % (size, block_size)
        )
        assert offer == Offered(size, block_size, HOST)
        self.device.accept(offer)


def test_the_banner_says_sideload_and_a_property_cannot_add_to_it():
    host = Host(properties={"ro.product.device": "a;features=shell_v2", "ro.secret": "x"})
    assert host.greeting.payload == b"sideload::ro.product.device=a_features_shell_v2;"


@given(st.integers(1, 2000), st.integers(1, 70), st.sampled_from([1, 7, 1 << 30]))
def test_each_block_is_asked_for_once_and_in_order(size, block_size, step):
    package = (bytes(range(251)) * 8)[:size]
    host, asked, received = Host(step), [], b""
    host.offer(size, block_size)
    while numbers := host.written():
        host.send(AdbCommand.OKAY, HOST, 1)
        for at in range(0, len(numbers), 8):
            asked.append(int(numbers[at : at + 8]))
            block = package[asked[-1] * block_size :][:block_size]
            received += host.send(AdbCommand.WRITE, HOST, 1, block)[0].data
    assert asked == list(range(-(-size // block_size)))
    assert received == package


def test_sizes_past_4_gib_are_counted_in_full():
    assert Offered(5 << 30, 65536, HOST).blocks == 81920
    host = Host()
    host.offer(5 << 30, 65536)
    assert host.written().startswith(b"0000000000000001")


@pytest.mark.parametrize(("success", "verdict"), [(True, b"DONEDONE"), (False, b"FAILFAIL")])
def test_the_verdict_waits_for_the_last_write_to_be_acknowledged(success, verdict):
    host = Host()
    host.offer(3, 4096)
    assert host.send(AdbCommand.WRITE, HOST, 1, b"abc") == [Received(b"abc")]
    host.device.finish(success=success)
    assert host.written() == b"00000000"
    host.send(AdbCommand.OKAY, HOST, 1)
    assert host.written() == verdict
    assert host.send(AdbCommand.CLOSE, HOST, 1) == [Closed()]


@pytest.mark.parametrize(
    "service",
    [
        b"shell:id",
        b"sync:",
        b"sideload:100",
        b"sideload-host:0:65536",
        b"sideload-host:-1:65536",
        b"sideload-host:100:0",
        b"sideload-host:100:99999999",
        b"sideload-host:99999999999999999:65536",
    ],
)
def test_anything_but_a_possible_sideload_is_refused(service):
    host = Host()
    assert isinstance(host.send(AdbCommand.OPEN, HOST, 0, service)[0], Refused)
    assert host.replies() == [AdbMessage(AdbCommand.CLOSE, 0, HOST)]
    host.offer(1, 4096)


def test_bytes_that_were_not_asked_for_are_an_error():
    host = Host()
    host.offer(3, 4096)
    assert host.send(AdbCommand.WRITE, HOST, 2, b"another stream") == []
    with pytest.raises(ProtocolError, match="more of the package"):
        host.send(AdbCommand.WRITE, HOST, 1, b"abcd")


def test_an_oversized_message_is_refused_by_its_header():
    header = bytearray(AdbMessage(AdbCommand.CONNECT, VERSION, 0).encode())
    struct.pack_into("<I", header, 12, MAX_PAYLOAD + 1)
    with pytest.raises(ProtocolError, match="limit"):
        list(Connection({}).receive(header))


def test_an_old_host_has_its_checksums_checked():
    host = Host(version=VERSION_WITH_CHECKSUMS)
    assert host.greeting.arg0 == VERSION_WITH_CHECKSUMS
    with pytest.raises(ProtocolError, match="checksum"):
        list(host.device.receive(AdbMessage(AdbCommand.OPEN, HOST, 0, b"a").encode()[:-1] + b"b"))


SMALL = st.sampled_from([0, 1, HOST])
PAYLOAD = st.binary(max_size=9) | st.just(b"sideload-host:9:4")
MESSAGE = st.builds(AdbMessage, st.sampled_from(AdbCommand), SMALL, SMALL, PAYLOAD).map(
    AdbMessage.encode
)


@given(st.lists(MESSAGE, max_size=20), st.binary(max_size=40))
def test_nonsense_gives_a_protocol_error_or_well_formed_replies(messages, junk):
    host = Host()
    with suppress(ProtocolError):
        for happening in host.device.receive(b"".join(messages) + junk):
            if isinstance(happening, Offered):
                host.device.accept(happening)
    assert len(host.replies()) <= 2 * len(messages)


@pytest.mark.parametrize(
    ("text", "address"),
    [
        ("0.0.0.0:1234", Address("0.0.0.0", 1234)),
        ("1234", Address("127.0.0.1", 1234)),
        (":0", Address("127.0.0.1", 0)),
        ("localhost", Address("localhost", 5555)),
        ("[::1]:7", Address("::1", 7)),
        ("[::1]", Address("::1", 5555)),
    ],
)
def test_addresses(text, address):
    assert parse_address(text) == parse_address(str(address)) == address


@pytest.mark.parametrize("text", ["host:", "host:x", "host:65536", "host:-1", "::1"])
def test_bad_addresses(text):
    with pytest.raises(ValueError, match="HOST:PORT"):
        parse_address(text)
