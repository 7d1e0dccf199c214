"""Serves a `protocol.Connection` on each socket, until one host has sent a whole package.

The package is copied once, in order, into a file that has no name, and the host is asked nothing
more. So what is verified is what is installed, whatever the host does afterwards.

Several peers may be connected, so one that says nothing keeps nobody out. One that breaks the
protocol is dropped and the wait goes on. A transfer that stops is an error over TCP; over USB,
where cables get knocked out, the wait begins again.
"""

import selectors
import socket
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import BinaryIO, Protocol, Self

from recovery.address import Address
from recovery.sideload.errors import (
    ProtocolError,
    RebootRequestedError,
    SideloadCancelledError,
    SideloadError,
)
from recovery.sideload.messages import MAX_PAYLOAD
from recovery.sideload.protocol import (
    AdbEvent,
    Closed,
    Connection,
    Offered,
    RebootAsked,
    Received,
    Refused,
)
from updater.base.sizes import format_size
from updater.errors import DeviceError

MAX_PEERS = 16
MAX_UNSENT = 1 << 16
STALL_SECONDS = 30.0
GOODBYE_SECONDS = 3.0
_POLL_SECONDS = 0.1
_LEFT_WITHOUT_ASKING = (
    "adb left without asking for anything. If `adb sideload` could not read its file, check the "
    "path; an old or 32-bit adb also says that of a package over 2 GiB."
)


class SideloadObserver(Protocol):
    def began(self, size: int) -> None: ...

    def progressed(self, fraction: float) -> None: ...

    def refused(self, reason: str) -> None: ...

    def noted(self, news: str) -> None: ...

    def cancelled(self) -> bool: ...


@dataclass(eq=False)
class _Peer:
    channel: socket.socket
    connection: Connection
    over_usb: bool

    def flush(self) -> None:
        outgoing = self.connection.outgoing
        if outgoing:
            with suppress(BlockingIOError):
                del outgoing[: self.channel.send(outgoing)]
        if len(outgoing) > MAX_UNSENT:
            raise ProtocolError("requests without reading the answers")


@dataclass
class _Download:
    peer: _Peer
    spool: BinaryIO
    size: int
    advanced_at: float
    received: int = 0


class SideloadServer:
    """Listens from the moment it is made. Closing it also closes the package.

    `accept_usb` gives the socket of a host that has connected over USB, if there is a new one.
    """

    def __init__(
        self,
        address: Address,
        properties: Mapping[str, str],
        make_spool: Callable[[int], BinaryIO],
        observer: SideloadObserver,
        accept_usb: Callable[[], socket.socket | None] | None = None,
    ) -> None:
        self._listener = _listen(address)
        self.address = Address(*self._listener.getsockname()[:2])
        self._properties = properties
        self._make_spool = make_spool
        self._observer = observer
        self._accept_usb = accept_usb
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._peers: list[_Peer] = []
        self._download: _Download | None = None

    def receive(self) -> BinaryIO:
        """Waits for a whole package, and stops listening. The host waits on for `finish`."""
        while not (download := self._download) or download.received < download.size:
            if self._observer.cancelled():
                raise SideloadCancelledError("cancelled at the device; nothing was installed")
            self._poll()
            download = self._download
            if download and time.monotonic() - download.advanced_at > STALL_SECONDS:
                self._lost(download.peer, f"adb sent nothing for {STALL_SECONDS:g} seconds")
        self._selector.unregister(self._listener)
        self._listener.close()
        download.spool.flush()
        download.spool.seek(0)
        return download.spool

    def finish(self, *, success: bool) -> None:
        """Gives `adb sideload` its exit status, if it is still there to take it."""
        assert self._download is not None
        peer = self._download.peer
        peer.connection.finish(success=success)
        deadline = time.monotonic() + GOODBYE_SECONDS
        # Closing with anything unread resets the connection, which could overtake the verdict.
        with suppress(OSError, ProtocolError):
            peer.channel.settimeout(GOODBYE_SECONDS)
            while time.monotonic() < deadline:
                peer.flush()
                data = peer.channel.recv(MAX_PAYLOAD)
                if not data or Closed() in peer.connection.receive(data):
                    return

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._selector.close()
        self._listener.close()
        for peer in self._peers:
            peer.channel.close()
        self._discard_download()

    def _poll(self) -> None:
        for key, _ in self._selector.select(_POLL_SECONDS):
            if key.data is None:
                self._admit()
            elif key.data in self._peers:
                self._serve(key.data)
        if self._accept_usb and (channel := self._accept_usb()):
            self._add_peer(channel, over_usb=True)

    def _admit(self) -> None:
        try:
            channel, _ = self._listener.accept()
        except (BlockingIOError, ConnectionError):
            return
        with suppress(OSError):  # macOS refuses this once the peer has gone
            channel.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._add_peer(channel, over_usb=False)

    def _add_peer(self, channel: socket.socket, *, over_usb: bool) -> None:
        channel.setblocking(False)
        if len(self._peers) >= MAX_PEERS:
            idle = (peer for peer in self._peers if not self._download_from(peer))
            self._drop(min(idle, key=lambda peer: peer.over_usb))  # USB would not connect again
        peer = _Peer(channel, Connection(self._properties), over_usb)
        self._peers.append(peer)
        self._selector.register(channel, selectors.EVENT_READ, peer)

    def _serve(self, peer: _Peer) -> None:
        try:
            data = _read(peer.channel)
            for event in peer.connection.receive(data):
                self._handle(peer, event)
            with suppress(OSError):  # the next read tells
                peer.flush()
        except ProtocolError as error:
            self._observer.refused(f"a peer sent {error}")
            if self._download_from(peer):
                self._discard_download()
            self._drop(peer)
            return
        if not data:
            if peer.connection.connected and not peer.connection.was_asked:
                self._observer.noted(_LEFT_WITHOUT_ASKING)
            self._lost(peer, "the connection to adb was lost")
            self._drop(peer)

    def _handle(self, peer: _Peer, event: AdbEvent) -> None:
        match event:
            case Offered():
                self._consider(peer, event)
            case RebootAsked():
                self._reboot(peer, event)
            case Received(data) if download := self._download_from(peer):
                _store(download, data)
                self._observer.progressed(download.received / download.size)
            case Refused(reason):
                self._observer.refused(reason)
            case Closed():
                self._lost(peer, "adb stopped sending")

    def _consider(self, peer: _Peer, offer: Offered) -> None:
        try:
            if self._download:
                raise DeviceError("another package is on its way")
            spool = self._make_spool(offer.size)
        except DeviceError as error:
            peer.connection.refuse(offer)
            self._observer.refused(str(error))
            return
        self._download = _Download(peer, spool, offer.size, time.monotonic())
        peer.connection.accept(offer)
        self._observer.began(offer.size)

    def _reboot(self, peer: _Peer, request: RebootAsked) -> None:
        if self._download:
            peer.connection.refuse(request)
            self._observer.refused("a reboot, while a package is on its way")
            return
        peer.connection.allow_reboot(request)
        with suppress(OSError):
            peer.flush()
        raise RebootRequestedError(request.target)

    def _download_from(self, peer: _Peer) -> _Download | None:
        return self._download if self._download and self._download.peer is peer else None

    def _lost(self, peer: _Peer, cause: str) -> None:
        download = self._download_from(peer)
        if download is None or download.received == download.size:
            return
        news = (
            f"{cause} after {format_size(download.received)} of {format_size(download.size)}; "
            "nothing was installed. Check the connection and send the package again"
        )
        if not peer.over_usb:
            raise SideloadError(news)
        peer.connection.abandon()
        with suppress(OSError, ProtocolError):
            peer.flush()
        self._discard_download()
        self._observer.progressed(0.0)
        self._observer.noted(f"USB: {news}.")

    def _discard_download(self) -> None:
        if self._download:
            with suppress(OSError):  # a full disk refuses the last of the buffer again
                self._download.spool.close()
        self._download = None

    def _drop(self, peer: _Peer) -> None:
        self._peers.remove(peer)
        self._selector.unregister(peer.channel)
        peer.channel.close()


def _listen(address: Address) -> socket.socket:
    """Returns a listening socket that does not block."""
    listener = socket.socket(socket.AF_INET6 if ":" in address.host else socket.AF_INET)
    try:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(address)
        listener.listen()
    except (OSError, TypeError) as error:  # TypeError: a host name that cannot be encoded
        listener.close()
        cause = getattr(error, "strerror", error)
        raise SideloadError(
            f"cannot listen on {address}: {cause}; choose another address with --listen"
        ) from error
    listener.setblocking(False)
    return listener


def _read(channel: socket.socket) -> bytes:
    try:
        return channel.recv(MAX_PAYLOAD)
    except OSError:
        return b""


def _store(download: _Download, data: bytes) -> None:
    try:
        download.spool.write(data)
    except OSError as error:
        raise SideloadError(
            f"cannot store a package of {format_size(download.size)}: {error.strerror}; "
            "nothing was installed"
        ) from error
    download.received += len(data)
    download.advanced_at = time.monotonic()
