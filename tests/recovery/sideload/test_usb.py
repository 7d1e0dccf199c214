"""USB's framing. The gadget itself is tested in tests/qemu."""

import itertools

import pytest

from recovery.sideload.errors import SideloadError
from recovery.sideload.gadget import usb_ids
from recovery.sideload.messages import HEADER_SIZE, AdbCommand, AdbMessage
from recovery.sideload.usb import whole_messages

CONNECT = AdbMessage(AdbCommand.CONNECT, 1, 2, b"host::").encode()


def packets(message, size, with_empty):
    header, payload = message[:HEADER_SIZE], message[HEADER_SIZE:]
    ending = [b""] * (with_empty and bool(payload) and len(payload) % size == 0)
    return [header, *(payload[at : at + size] for at in range(0, len(payload), size)), *ending]


def reader(stream, size):
    """Like an endpoint, it returns when the buffer is full or a packet is short."""
    stream = iter(stream)

    def read(wanted):
        data = packet = next(stream)
        while len(data) < wanted and len(packet) == size:
            data += (packet := next(stream))
        assert len(data) <= wanted
        return data

    return read


@pytest.mark.parametrize("with_empty", [False, True])
@pytest.mark.parametrize("size", [64, 512, 1024])
def test_a_message_ends_where_its_header_says(size, with_empty):
    lengths = 0, 24, size, 3 * size, 16384, 16385, 65536, 1
    sent = [AdbMessage(AdbCommand.WRITE, 1, 2, bytes(length)).encode() for length in lengths]
    stream = [packet for message in sent for packet in packets(message, size, with_empty)]

    assert list(itertools.islice(whole_messages(reader(stream, size)), len(sent))) == sent


def test_a_new_adb_is_heard_after_one_that_died_in_mid_message():
    unfinished = packets(AdbMessage(AdbCommand.WRITE, 1, 2, bytes(65536)).encode(), 512, True)[:33]
    stream = [b"noise", bytes(24), *unfinished, *packets(CONNECT, 512, True)]

    assert next(whole_messages(reader(stream, 512))) == CONNECT


@pytest.mark.parametrize("text", ["google", "12345", "-1"])
def test_a_wrong_id_is_named(text):
    with pytest.raises(SideloadError, match=r"ro\.recovery\.usb\.vid is .* hexadecimal"):
        usb_ids({"ro.recovery.usb.vid": text})
