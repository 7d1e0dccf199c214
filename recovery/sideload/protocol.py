"""Plays the device's end of one adb connection, as a state machine with no I/O.

Bytes go in through `receive`, which yields what happened; bytes to send collect in `outgoing`.

    host                                device
    CNXN                          -->
                                  <--   CNXN "sideload::..."
    OPEN "sideload-host:SIZE:BLOCK" -->       Offered; the caller accepts or refuses
                                  <--   OKAY, WRTE "0000000000000001..."
    WRTE the bytes of those blocks -->        Received
                                  <--   WRTE "DONEDONE" or "FAILFAIL"

adb answers block numbers in order, so many are asked for at once, each exactly once. Either side
waits for an OKAY after each WRTE. The one other service is "reboot:TARGET".
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from recovery.sideload.errors import ProtocolError
from recovery.sideload.messages import MAX_PAYLOAD, AdbCommand, AdbMessage, Decoder

VERSION_WITH_CHECKSUMS = 0x01000000
VERSION = 0x01000001
MAX_BLOCKS = 10**8  # a block's number has eight digits
MAX_BLOCK_SIZE = 4 << 20
WINDOW_BLOCKS = 128
REBOOT_TARGETS = ("", "recovery", "bootloader")

_SERVICE = re.compile(rb"sideload-host:(\d{1,19}):(\d{1,19})")
_BANNER_PROPERTIES = ("ro.product.name", "ro.product.model", "ro.product.device")


@dataclass(frozen=True)
class Offered:
    """The host has a package. Call `accept` or `refuse` before taking the next event."""

    size: int
    block_size: int
    stream: int

    @property
    def blocks(self) -> int:
        return -(-self.size // self.block_size)


@dataclass(frozen=True)
class RebootAsked:
    """Call `allow_reboot` or `refuse`."""

    target: str
    stream: int


@dataclass(frozen=True)
class Received:
    """Holds the next bytes of the package."""

    data: bytes


@dataclass(frozen=True)
class Refused:
    reason: str


@dataclass(frozen=True)
class Closed:
    """The host closed the package's stream."""


AdbEvent = Offered | RebootAsked | Received | Refused | Closed


@dataclass
class _Transfer:
    offer: Offered
    our_stream: int
    requested_blocks: int = 0
    received: int = 0
    unsent: bytes = b""
    may_write: bool = True


class Connection:
    def __init__(self, properties: Mapping[str, str]) -> None:
        self.outgoing = bytearray()
        self._banner = _banner(properties)
        self._decoder = Decoder()
        self.connected = False
        self.was_asked = False  # for any service
        self._streams = 0
        self._transfer: _Transfer | None = None

    def receive(self, data: bytes) -> Iterator[AdbEvent]:
        """Raises ProtocolError, after which the connection is of no more use."""
        for message in self._decoder.feed(data):
            if event := self._handle(message):
                yield event

    def accept(self, offer: Offered) -> None:
        self._streams += 1
        self._transfer = _Transfer(offer, self._streams)
        self._send(AdbCommand.OKAY, self._streams, offer.stream)
        self._request_blocks(self._transfer)

    def allow_reboot(self, request: RebootAsked) -> None:
        self._streams += 1
        self._send(AdbCommand.OKAY, self._streams, request.stream)
        self._send(AdbCommand.CLOSE, self._streams, request.stream)

    def refuse(self, request: Offered | RebootAsked) -> None:
        self._send(AdbCommand.CLOSE, 0, request.stream)

    def finish(self, *, success: bool) -> None:
        """Ends `adb sideload`, with status 0 or 1."""
        if self._transfer:
            self._write(self._transfer, b"DONEDONE" if success else b"FAILFAIL")

    def abandon(self) -> None:
        """Closes the package's stream, so that the host can offer one again."""
        if transfer := self._transfer:
            self._send(AdbCommand.CLOSE, transfer.our_stream, transfer.offer.stream)
        self._transfer = None

    def _handle(self, message: AdbMessage) -> AdbEvent | None:
        if message.verb is AdbCommand.CONNECT:
            return self._connect(message)
        if not self.connected:
            raise ProtocolError(f"{message.verb.value.decode()} before CNXN")
        if message.verb is AdbCommand.OPEN:
            return self._open(message)
        transfer = self._transfer
        if transfer is None or message.arg1 != transfer.our_stream:
            return None  # late news of a stream that is closed
        if message.verb is AdbCommand.CLOSE:
            self._transfer = None
            return Closed()
        if message.verb is AdbCommand.WRITE:
            return self._take(transfer, message.payload)
        transfer.may_write = True
        self._write(transfer, b"")
        return None

    def _connect(self, message: AdbMessage) -> Closed | None:
        """A second CNXN starts afresh."""
        self.connected = True
        self._decoder.checks_sums = message.arg0 <= VERSION_WITH_CHECKSUMS
        version = VERSION_WITH_CHECKSUMS if self._decoder.checks_sums else VERSION
        self._send(AdbCommand.CONNECT, version, MAX_PAYLOAD, self._banner)
        interrupted, self._transfer = self._transfer, None
        return Closed() if interrupted else None

    def _open(self, message: AdbMessage) -> Offered | RebootAsked | Refused:
        if message.arg0 == 0:
            raise ProtocolError("OPEN with no stream number")
        self.was_asked = True
        result = _parse_service(message.payload.rstrip(b"\0"), message.arg0)
        if self._transfer and isinstance(result, Offered):
            result = Refused("another package is on its way")
        if isinstance(result, Refused):
            self._send(AdbCommand.CLOSE, 0, message.arg0)
        return result

    def _take(self, transfer: _Transfer, data: bytes) -> Received | None:
        offer = transfer.offer
        transfer.received += len(data)
        if transfer.received > min(transfer.requested_blocks * offer.block_size, offer.size):
            raise ProtocolError("more of the package than was asked for")
        self._send(AdbCommand.OKAY, transfer.our_stream, offer.stream)
        self._request_blocks(transfer)
        return Received(data) if data else None

    def _request_blocks(self, transfer: _Transfer) -> None:
        arrived = transfer.received // transfer.offer.block_size
        if transfer.unsent or transfer.requested_blocks - arrived > WINDOW_BLOCKS // 2:
            return
        end = min(arrived + WINDOW_BLOCKS, transfer.offer.blocks)
        numbers = b"".join(b"%08d" % block for block in range(transfer.requested_blocks, end))
        transfer.requested_blocks = end
        self._write(transfer, numbers)

    def _write(self, transfer: _Transfer, data: bytes) -> None:
        transfer.unsent += data
        if transfer.unsent and transfer.may_write:
            self._send(
                AdbCommand.WRITE, transfer.our_stream, transfer.offer.stream, transfer.unsent
            )
            transfer.unsent, transfer.may_write = b"", False

    def _send(self, verb: AdbCommand, arg0: int, arg1: int, payload: bytes = b"") -> None:
        self.outgoing += AdbMessage(verb, arg0, arg1, payload).encode()


def _parse_service(service: bytes, stream: int) -> Offered | RebootAsked | Refused:
    name = service[:40].decode(errors="replace")
    if name.startswith("reboot:"):
        if (target := name.removeprefix("reboot:")) in REBOOT_TARGETS:
            return RebootAsked(target, stream)
        return Refused(f"adb can reboot to the system, recovery or bootloader, not to {target!r}")
    if service.startswith(b"sideload:"):
        return Refused("adb's pre-KitKat sideload method is not supported")
    match = _SERVICE.fullmatch(service)
    if not match:
        return Refused(f"the only services are sideload and reboot, not {name!r}")
    offer = Offered(int(match[1]), int(match[2]), stream)
    if offer.size == 0:
        return Refused("the package is an empty file")
    if not 0 < offer.block_size <= MAX_BLOCK_SIZE or offer.blocks > MAX_BLOCKS:
        return Refused(f"{offer.size} bytes cannot be sent in blocks of {offer.block_size}")
    return offer


def _banner(properties: Mapping[str, str]) -> bytes:
    """Names no features, so that the host uses none."""
    pairs = [
        f"{name}={re.sub('[^A-Za-z0-9._-]', '_', properties[name][:91])};"
        for name in _BANNER_PROPERTIES
        if properties.get(name)
    ]
    return f"sideload::{''.join(pairs)}".encode()
