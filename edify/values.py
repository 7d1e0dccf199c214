"""What an expression gives: a string of bytes, or a blob. Only the empty string is false."""

from dataclasses import dataclass, field

MAX_VALUE_SIZE = 64 << 20  # of a string that a script joins together
MAX_HELD_SIZE = 512 << 20  # of the blobs and strings that unfinished expressions hold


@dataclass(frozen=True, slots=True)
class Blob:
    """Holds a file's contents. Functions pass it on, but no operator accepts it."""

    data: bytes = field(repr=False)


Value = bytes | Blob

TRUE = b"t"
FALSE = b""


def boolean(condition: object) -> bytes:
    return TRUE if condition else FALSE


def c_string(text: bytes) -> bytes:
    """Returns what is left of a string once Android has passed it on as a `char *`."""
    return text.partition(b"\0")[0]
