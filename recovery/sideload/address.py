"""Parses the address that sideload listens on, and opens its socket."""

import socket
from typing import NamedTuple

from recovery.sideload.errors import SideloadError

LOOPBACK = "127.0.0.1"
ADB_PORT = 5555


class Address(NamedTuple):
    host: str = LOOPBACK
    port: int = ADB_PORT

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")


def parse_address(text: str) -> Address:
    """Parses HOST:PORT, [IPV6]:PORT, or either part alone. With no host it is loopback."""
    text = text.strip()
    if text.isdecimal():
        text = f":{text}"
    elif text.endswith("]") or ":" not in text:
        text = f"{text}:{ADB_PORT}"
    host, _, port = text.rpartition(":")
    bracketed = host.startswith("[") and host.endswith("]")
    if not (port.isdecimal() and len(port) <= 5 and int(port) < 1 << 16):
        raise ValueError(f"{port!r} is not a port: give HOST:PORT, with a port up to 65535")
    if ":" in host and not bracketed:
        raise ValueError(f"{text!r} is not HOST:PORT; an IPv6 address goes in brackets")
    return Address((host[1:-1] if bracketed else host) or LOOPBACK, int(port))


def listen(address: Address) -> socket.socket:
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
