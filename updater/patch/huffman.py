"""Defines deflate's alphabets and Huffman codes (RFC 1951). Bits go lowest first."""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate

END_OF_BLOCK = 256
FIRST_LENGTH_SYMBOL = 257
MAX_LITERAL_SYMBOLS = 286
MAX_DISTANCE_SYMBOLS = 30
CODE_LENGTH_ORDER = (16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15)

LENGTH_BITS = (*(max(symbol // 4 - 1, 0) for symbol in range(28)), 0)
LENGTH_BASES = (*accumulate((1 << bits for bits in LENGTH_BITS[:27]), initial=3), 258)
DISTANCE_BITS = tuple(max(symbol // 2 - 1, 0) for symbol in range(30))
DISTANCE_BASES = tuple(accumulate((1 << bits for bits in DISTANCE_BITS[:29]), initial=1))


class BitReader:
    def __init__(self, data: bytes | memoryview, position: int) -> None:
        self._data = bytes(data)
        self._position = position
        self.left = 8 * len(data) - position

    def peek(self, count: int) -> int:
        """Returns the next `count` bits, 16 at most. Zeros follow the end."""
        start = self._position >> 3
        window = int.from_bytes(self._data[start : start + 3], "little")
        return (window >> (self._position & 7)) & ((1 << count) - 1)

    def skip(self, count: int) -> None:
        if count > self.left:
            raise ValueError("it ends inside a block")
        self._position += count
        self.left -= count

    def take(self, count: int) -> int:
        value = self.peek(count)
        self.skip(count)
        return value

    def take_bytes(self, count: int) -> bytes:
        start = self._position >> 3
        self.skip(8 * count)
        return self._data[start : start + count]


class BitWriter:
    def __init__(self, zero_bits: int) -> None:
        self._data = bytearray()
        self._pending = 0
        self._count = zero_bits

    def put(self, value: int, count: int) -> None:
        if value >> count:
            raise ValueError("a value is too wide for its field")
        self._pending |= value << self._count
        self._count += count
        if self._count >= 256:
            whole, self._count = divmod(self._count, 8)
            self._data += self._pending.to_bytes(whole + 1, "little")
            self._pending = self._data.pop()

    def pad(self, value: int) -> None:
        self.put(value, -self._count % 8)

    def finish(self) -> bytes:
        return bytes(self._data) + self._pending.to_bytes((self._count + 7) // 8, "little")


class Code:
    """This is the canonical code with the given length for each symbol. It may be incomplete."""

    def __init__(self, lengths: Sequence[int]) -> None:
        self.lengths = lengths
        self.longest = max(lengths)
        self._words: dict[int, int] = {}
        self._symbols = [-1] * (1 << self.longest)
        used = 0  # Of the code space, in units of the longest word.
        for length, symbol in sorted((n, symbol) for symbol, n in enumerate(lengths) if n):
            share = 1 << (self.longest - length)
            if used + share > len(self._symbols):
                raise ValueError("a Huffman code is oversubscribed")
            word = int(f"{used // share:0{length}b}"[::-1], 2)
            self._words[symbol] = word
            self._symbols[word :: 1 << length] = [symbol] * share
            used += share

    def read(self, bits: BitReader, lookahead: int) -> int:
        symbol = self._symbols[bits.peek(lookahead)]
        if symbol < 0:
            raise ValueError("some bits match no Huffman code")
        bits.skip(self.lengths[symbol])
        return symbol

    def write(self, bits: BitWriter, symbol: int) -> None:
        if symbol not in self._words:
            raise ValueError("a symbol has no Huffman code")
        bits.put(self._words[symbol], self.lengths[symbol])


@cache
def fixed_codes() -> tuple[Code, Code]:
    """Returns the literal and the distance code of a fixed block."""
    return Code([8] * 144 + [9] * 112 + [7] * 24 + [8] * 8), Code([5] * MAX_DISTANCE_SYMBOLS)
