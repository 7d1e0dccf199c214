"""Parses the address that sideload listens on."""

from typing import NamedTuple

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
