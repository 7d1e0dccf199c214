"""What signatures and zips are read from."""

from typing import Protocol


class ReadableAt(Protocol):
    """Bytes that can be read at any offset, from any thread."""

    @property
    def size(self) -> int: ...

    def read(self, offset: int, length: int) -> bytes:
        """Gives `length` bytes, or fewer only where the end comes first."""
        ...
