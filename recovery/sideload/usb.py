"""Makes a USB host look like one more peer with a socket.

An endpoint's file cannot be polled, so threads carry messages between it and a socket pair. Each
CNXN gets a new pair, and pulling the cable closes it.

On USB a header is a transfer of its own, and its payload the next. A payload that fills its last
packet may or may not be followed by an empty one, so no more is read than the header announced.
"""

import os
import queue
import select
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from recovery.sideload.errors import ProtocolError
from recovery.sideload.gadget import Endpoints, adb_gadget, plugged_in
from recovery.sideload.messages import HEADER_SIZE, AdbCommand, payload_size

_LARGEST_PACKET = 1024
_TRANSFER_SIZE = 16 << 10  # the kernel needs this much contiguous memory for each
_POLL_SECONDS = 0.1
_PARTING_SECONDS = 2.0
# struct usb_functionfs_event: a control request, of which the first byte matters, and a type.
_EVENT = struct.Struct("B7xB3x")
_SETUP, _TO_HOST = 4, 0x80


@contextmanager
def usb_port(controller: str, properties: Mapping[str, str]) -> Iterator["UsbPort"]:
    with adb_gadget(controller, properties) as endpoints, ExitStack() as stack:
        port = UsbPort(endpoints)
        stack.callback(port.close)  # its threads can end only once the gadget is unplugged
        stack.enter_context(plugged_in(controller))
        port.start()
        stack.callback(port.drain)
        yield port


def whole_messages(read: Callable[[int], bytes]) -> Iterator[bytes]:
    """`read` gives one transfer. A message is dropped if its sender stopped in the middle."""
    transfer = b""
    while True:
        while (missing := _announced_size(transfer)) is None:
            transfer = read(_LARGEST_PACKET)
        pieces, transfer = [transfer], b""
        while missing:
            piece = read(wanted := min(missing, _TRANSFER_SIZE))
            if len(piece) < wanted and _announced_size(piece) is not None:
                transfer = piece  # from an adb that was started anew
                break
            pieces.append(piece)
            missing -= len(piece)
        else:
            yield b"".join(pieces)


def _announced_size(transfer: bytes) -> int | None:
    """Returns None unless the data is a header."""
    with suppress(ProtocolError):
        return payload_size(transfer) if len(transfer) == HEADER_SIZE else None
    return None


class UsbPort:
    def __init__(self, endpoints: Endpoints) -> None:
        self._endpoints = endpoints
        self._arrivals: queue.SimpleQueue[socket.socket] = queue.SimpleQueue()
        self._link: socket.socket | None = None
        self._closing = threading.Event()
        self._one_writer = threading.Lock()
        self._threads: list[threading.Thread] = []

    def start(self) -> None:
        self._spawn(self._serve_control)
        self._spawn(self._carry_from_host)

    def accept(self) -> socket.socket | None:
        """Returns the socket of a host that has connected since the last call."""
        return None if self._arrivals.empty() else self._arrivals.get()

    def drain(self) -> None:
        """Gives the host a moment to take what was sent before its socket was closed."""
        if self._one_writer.acquire(timeout=_PARTING_SECONDS):
            self._one_writer.release()

    def close(self) -> None:
        self._closing.set()
        self._hang_up()
        for thread in self._threads:
            thread.join(_PARTING_SECONDS)
        while channel := self.accept():
            channel.close()

    def _spawn(self, work: Callable[[], None]) -> None:
        thread = threading.Thread(target=work, name="usb", daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _serve_control(self) -> None:
        """adb makes no control requests, so each is stalled: by answering the wrong way round."""
        control = self._endpoints.control
        while not self._closing.wait(_POLL_SECONDS):
            with suppress(OSError):
                while select.select([control], [], [], 0)[0]:
                    request_type, event = _EVENT.unpack(os.read(control, _EVENT.size))
                    if event == _SETUP and request_type & _TO_HOST:
                        os.read(control, 0)
                    elif event == _SETUP:
                        os.write(control, b"")

    def _carry_from_host(self) -> None:
        while not self._closing.is_set():
            with suppress(OSError):  # the cable is out
                for message in whole_messages(partial(os.read, self._endpoints.from_host)):
                    self._deliver(message)
            self._hang_up()
            self._closing.wait(_POLL_SECONDS)

    def _deliver(self, message: bytes) -> None:
        if message.startswith(AdbCommand.CONNECT.value):
            self._hang_up()
            self._link, theirs = socket.socketpair()
            self._spawn(partial(self._carry_to_host, self._link.dup()))
            self._arrivals.put(theirs)
        if link := self._link:
            with suppress(OSError):  # the server has dropped this host
                link.sendall(message)

    def _carry_to_host(self, link: socket.socket) -> None:
        with self._one_writer, link, link.makefile("rb") as stream, suppress(OSError):
            while len(header := stream.read(HEADER_SIZE)) == HEADER_SIZE:
                for transfer in filter(None, (header, stream.read(payload_size(header)))):
                    os.write(self._endpoints.to_host, transfer)

    def _hang_up(self) -> None:
        link, self._link = self._link, None
        if link:
            with link, suppress(OSError):
                link.shutdown(socket.SHUT_RDWR)
