"""Deflates to the very bytes that Android's zlib gives.

An imgdiff patch changes uncompressed data and has the device compress it again, so the output is
right only with the same encoder. Some Pythons link zlib-ng, which is compatible but picks other
matches. An encoder is therefore judged by what it makes of a sample, and another libz stands
in when Python's own fails. Any inflater will do.
"""

import hashlib
import zlib
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

from updater.base.sizes import KIB
from updater.errors import MissingToolError, PatchError
from updater.patch.bsdiff import Buffer

_CLASSIC_SAMPLE_SHA256 = "f22865de1eeb7ed2dd9609966c6985a47c6ceaa7ee6e28a1426de433413d58e8"
_INFLATE_STEP = 64 * KIB


class Settings(NamedTuple):
    """Holds the arguments of zlib's deflateInit2."""

    level: int
    method: int = zlib.DEFLATED
    window_bits: int = -zlib.MAX_WBITS
    mem_level: int = zlib.DEF_MEM_LEVEL
    strategy: int = zlib.Z_DEFAULT_STRATEGY


Encoder = Callable[[bytes, Settings], bytes]


def require_classic_zlib() -> None:
    """Raises MissingToolError unless imgdiff patches can be applied and made here."""
    _classic_encoder()


def deflate(data: bytes, settings: Settings) -> bytes:
    encode = _classic_encoder()
    try:
        return encode(data, settings)
    except (ValueError, zlib.error):
        raise PatchError(f"the patch is damaged: zlib refuses its {settings}") from None


def inflate(data: Buffer, max_size: int) -> tuple[bytes, int]:
    """Expands the raw deflate stream that starts `data`, and returns its packed size too."""
    inflater = zlib.decompressobj(-zlib.MAX_WBITS)
    pieces = []
    room = max_size
    # In steps, since zlib copies whatever it is given beyond the stream's end.
    for start in range(0, len(data), _INFLATE_STEP):
        step = data[start : start + _INFLATE_STEP]
        try:
            pieces.append(inflater.decompress(step, room + 1))
        except zlib.error as error:
            raise PatchError(f"not a deflate stream ({error})") from None
        room -= len(pieces[-1])
        if room < 0:
            raise PatchError(f"the deflate stream holds more than {max_size} bytes")
        if inflater.eof:
            return b"".join(pieces), start + len(step) - len(inflater.unused_data)
    raise PatchError("the deflate stream is cut short")


def is_classic(encode: Encoder) -> bool:
    noise = hashlib.shake_128(b"deflate").digest(6000)
    sample = b"".join(b"%d " % (byte * byte % 89) * (1 + byte % 3) for byte in noise)
    outputs = b"".join(encode(sample, Settings(level)) for level in (1, 6, 9))
    return hashlib.sha256(outputs).hexdigest() == _CLASSIC_SAMPLE_SHA256


@cache
def _classic_encoder() -> Encoder:
    for encode in _encoders():
        if is_classic(encode):
            return encode
    raise MissingToolError(
        "classic zlib (zlib-ng compresses to other bytes; `pip install cmeel-zlib` brings it)",
        "An imgdiff patch",
        "zlib1g",
    )


def _encoders() -> Iterator[Encoder]:
    yield _python_deflate
    from updater.patch.system_zlib import system_encoders

    yield from system_encoders()


def _python_deflate(data: bytes, settings: Settings) -> bytes:
    encoder = zlib.compressobj(*settings)
    return encoder.compress(data) + encoder.flush()
