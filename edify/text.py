"""Between edify's bytes and text for people."""

import re

# C0 and C1 controls but tab and newline, line separators, bidirectional overrides, and the
# surrogates that stand for bytes which are not UTF-8.
_UNSAFE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def to_text(data: bytes) -> str:
    """Decodes any bytes so that `to_bytes` gives them back."""
    return data.decode("utf-8", "surrogateescape")


def to_bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def printable(text: str | bytes) -> str:
    """Spells out whatever could drive a terminal, as `\\x1b`. Tabs and newlines stay."""
    return _UNSAFE.sub(_spell, to_text(text) if isinstance(text, bytes) else text)


def one_line(text: str) -> str:
    """Spells out line ends, so that text from a package cannot pass for a line of a report."""
    return text.replace("\n", "\\n")


def counted(count: int, noun: str) -> str:
    """Gives "1 error" or "2 errors"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def _spell(match: re.Match[str]) -> str:
    code = ord(match[0])
    if 0xDC80 <= code <= 0xDCFF:
        code -= 0xDC00
    return f"\\x{code:02x}" if code < 0x100 else f"\\u{code:04x}"
