"""Converts deflate blocks to puffin's "puff" form and back, bit for bit.

A puff is a deflate stream with the Huffman coding undone and the matches left alone, so a small
change of content stays small, and the way back needs no knowledge of the compressor. Each block
becomes the following, with numbers big-endian:

    header    u16 size - 1, then FTTSSSSS (final, type, a stored block's padding bits).
              A dynamic block adds HLIT, HDIST, HCLEN, the code-length code as nibbles,
              and a byte for each code length or repeat.
    literals  0LLLLLLL (count - 1), or 0x7F and u16 count - 128; then the bytes
    match     1LLLLLLL (length - 3), or 0xFF and u8 length - 130; then u16 distance - 1
    end       0xFF 0x81, a match of length 259 with no distance

The functions take the number of foreign bits that open the first deflate byte and a limit on
the size of their result, and raise ValueError on damage. _puff.c is the same in C.
"""

from bisect import bisect_right
from collections.abc import Callable

from updater.patch.huffman import (
    CODE_LENGTH_ORDER,
    DISTANCE_BASES,
    DISTANCE_BITS,
    END_OF_BLOCK,
    FIRST_LENGTH_SYMBOL,
    LENGTH_BASES,
    LENGTH_BITS,
    MAX_DISTANCE_SYMBOLS,
    MAX_LITERAL_SYMBOLS,
    BitReader,
    BitWriter,
    Code,
    fixed_codes,
)

_STORED, _FIXED, _DYNAMIC = range(3)
_LONGEST_RUN = 0xFFFF + 128
_END_LENGTH = 259
_END = b"\xff\x81"
# For the code-length symbols that repeat: the first byte that stands for it, and its extra bits.
_REPEATS = {16: (16, 2), 17: (20, 3), 18: (28, 7)}


def puff(deflate: bytes | memoryview, skip: int, limit: int, /) -> bytes:
    bits = BitReader(deflate, skip)
    out = bytearray()
    while bits.left >= 8:
        _puff_block(bits, out)
        _check_size(len(out), limit)
    return bytes(out)


def huff(puffed: bytes | memoryview, skip: int, limit: int, /) -> bytes:
    source = BitReader(puffed, 0)
    bits = BitWriter(skip)
    while source.left:
        _huff_block(source, bits)
    deflate = bits.finish()
    _check_size(len(deflate), limit)
    return deflate


def measure_block(deflate: bytes | memoryview, skip: int, limit: int, /) -> tuple[int, int]:
    """Returns the first block's length in bits, and how many bits puffin looks at for distances."""
    bits = BitReader(deflate, skip)
    before, out = bits.left, bytearray()
    least_left = _puff_block(bits, out)
    _check_size(len(out), limit)
    return before - bits.left, before - least_left


def _check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError("it is longer than declared")


def _dynamic_codes(
    literals: int, distances: int, next_entry: Callable[[], int]
) -> tuple[Code, Code]:
    """Returns both codes of a dynamic block, from its code lengths and repeats in puff form."""
    if literals > MAX_LITERAL_SYMBOLS or distances > MAX_DISTANCE_SYMBOLS:
        raise ValueError("a block declares too many symbols")
    lengths: list[int] = []
    while len(lengths) < literals + distances:
        entry = next_entry()
        if entry < 16:
            lengths.append(entry)
        elif entry >= 20:
            lengths += [0] * (entry - 17)
        elif lengths:
            lengths += lengths[-1:] * (entry - 13)
        else:
            raise ValueError("a block repeats a code length before giving one")
    if len(lengths) > literals + distances:
        raise ValueError("a block has more code lengths than symbols")
    return Code(lengths[:literals]), Code(lengths[literals:])


def _code_length_code(lengths: list[int]) -> Code:
    by_symbol = dict(zip(CODE_LENGTH_ORDER, lengths, strict=False))
    return Code([by_symbol.get(symbol, 0) for symbol in range(len(CODE_LENGTH_ORDER))])


def _puff_block(bits: BitReader, out: bytearray) -> int:
    """Returns how many bits lay beyond the look at its last distance, or beyond its start."""
    unseen = bits.left
    final, kind = bits.take(1), bits.take(2)
    header = bytearray([final << 7 | kind << 5])
    if kind == _STORED:
        header[0] |= bits.take(bits.left % 8)
        size = bits.take(16)
        if size ^ bits.take(16) != 0xFFFF:
            raise ValueError("the two lengths of a stored block disagree")
        body = _literal_runs(bits.take_bytes(size))
    elif kind == _FIXED:
        body, unseen = _puff_symbols(bits, unseen, *fixed_codes())
    elif kind == _DYNAMIC:
        body, unseen = _puff_symbols(bits, unseen, *_puff_codes(bits, header))
    else:
        raise ValueError("a block has the reserved type 3")
    out += (len(header) - 1).to_bytes(2) + header + body + _END
    return unseen


def _puff_codes(bits: BitReader, header: bytearray) -> tuple[Code, Code]:
    literals, distances, count = bits.take(5), bits.take(5), bits.take(4)
    lengths = [bits.take(3) for _ in range(count + 4)]
    header += bytes([literals, distances, count])
    header.extend(16 * a + b for a, b in zip(lengths[::2], [*lengths[1::2], 0], strict=False))
    code = _code_length_code(lengths)

    def next_entry() -> int:
        symbol = code.read(bits, code.longest)
        first, extra = _REPEATS.get(symbol, (symbol, 0))
        header.append(first + bits.take(extra))
        return header[-1]

    return _dynamic_codes(literals + FIRST_LENGTH_SYMBOL, distances + 1, next_entry)


def _puff_symbols(
    bits: BitReader, unseen: int, literals: Code, distances: Code
) -> tuple[bytearray, int]:
    out, run = bytearray(), bytearray()
    while True:
        # Close to the end puffin sees only as many bits as the end-of-block code has. That can
        # misread a literal, and the patch was made against what puffin read.
        near_end = bits.left < literals.longest
        lookahead = literals.lengths[END_OF_BLOCK] if near_end else literals.longest
        symbol = literals.read(bits, lookahead)
        if symbol < END_OF_BLOCK:
            run.append(symbol)
            continue
        if run:
            out += _literal_runs(run)
            run.clear()
        if symbol == END_OF_BLOCK:
            return out, unseen
        if symbol >= MAX_LITERAL_SYMBOLS:
            raise ValueError("a match has a reserved length")
        symbol -= FIRST_LENGTH_SYMBOL
        length = LENGTH_BASES[symbol] + bits.take(LENGTH_BITS[symbol])
        unseen = bits.left - distances.longest
        symbol = distances.read(bits, distances.longest)
        distance = DISTANCE_BASES[symbol] + bits.take(DISTANCE_BITS[symbol])
        out.extend((0x80 | length - 3,) if length < 130 else (0xFF, length - 130))
        out += (distance - 1).to_bytes(2)


def _literal_runs(literals: bytes | bytearray) -> bytearray:
    out = bytearray()
    for start in range(0, len(literals), _LONGEST_RUN):
        run = literals[start : start + _LONGEST_RUN]
        out += bytes([len(run) - 1]) if len(run) < 128 else b"\x7f" + (len(run) - 128).to_bytes(2)
        out += run
    return out


def _huff_block(source: BitReader, bits: BitWriter) -> None:
    header = BitReader(source.take_bytes(int.from_bytes(source.take_bytes(2)) + 1), 0)
    padding, kind, final = header.take(5), header.take(2), header.take(1)
    bits.put(final | kind << 1, 3)
    if kind == _STORED:
        bits.pad(padding)
        _huff_stored(source, bits)
    elif kind == _FIXED:
        _huff_symbols(source, bits, *fixed_codes())
    elif kind == _DYNAMIC:
        _huff_symbols(source, bits, *_huff_codes(header, bits))
    else:
        raise ValueError("a block has the reserved type 3")
    if header.left:
        raise ValueError("a block's header has bytes to spare")


def _next_item(source: BitReader) -> bytes | int:
    """Returns a run of literals, or the length of a match."""
    lead = source.take(8)
    if lead < 0x80:
        more = int.from_bytes(source.take_bytes(2)) if lead == 0x7F else 0
        return source.take_bytes(lead + more + 1)
    return lead - 0x80 + 3 + (source.take(8) if lead == 0xFF else 0)


def _huff_stored(source: BitReader, bits: BitWriter) -> None:
    item = _next_item(source)
    data = b""
    if isinstance(item, bytes):
        data = item
        item = _next_item(source)
    if item != _END_LENGTH:
        raise ValueError("a stored block holds more than one run of literals")
    bits.put(len(data), 16)
    bits.put(len(data) ^ 0xFFFF, 16)
    bits.put(int.from_bytes(data, "little"), 8 * len(data))


def _huff_codes(header: BitReader, bits: BitWriter) -> tuple[Code, Code]:
    literals, distances, count = header.take_bytes(3)
    bits.put(literals, 5)
    bits.put(distances, 5)
    bits.put(count, 4)
    pairs = header.take_bytes((count + 5) // 2)
    lengths = [nibble for pair in pairs for nibble in divmod(pair, 16)][: count + 4]
    for length in lengths:
        bits.put(length, 3)
    code = _code_length_code(lengths)

    def next_entry() -> int:
        entry = header.take(8)
        symbol = min(entry, 16) + (entry >= 20) + (entry >= 28)
        first, extra = _REPEATS.get(symbol, (symbol, 0))
        code.write(bits, symbol)
        bits.put(entry - first, extra)
        return entry

    return _dynamic_codes(literals + FIRST_LENGTH_SYMBOL, distances + 1, next_entry)


def _huff_symbols(source: BitReader, bits: BitWriter, literals: Code, distances: Code) -> None:
    while (item := _next_item(source)) != _END_LENGTH:
        if isinstance(item, bytes):
            for literal in item:
                literals.write(bits, literal)
            continue
        symbol = bisect_right(LENGTH_BASES, item) - 1
        literals.write(bits, FIRST_LENGTH_SYMBOL + symbol)
        bits.put(item - LENGTH_BASES[symbol], LENGTH_BITS[symbol])
        distance = int.from_bytes(source.take_bytes(2)) + 1
        symbol = bisect_right(DISTANCE_BASES, distance) - 1
        distances.write(bits, symbol)
        bits.put(distance - DISTANCE_BASES[symbol], DISTANCE_BITS[symbol])
    literals.write(bits, END_OF_BLOCK)
