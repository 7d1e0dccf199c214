"""/res/keys, the trust store of older recoveries: C initialisers with commas between them.

    v2 {64, 0xN0INV, {the modulus, in 32-bit words}, {R squared, likewise}}
    v5 {32, {x, in bytes}, {y, in bytes}}

Numbers go least significant first. A key with no version is version 1.
"""

import re

from cryptography.hazmat.primitives.asymmetric import ec, rsa

from keys.errors import KeyFileError
from keys.public_key import TrustedKey, accepted_key

_RSA_VERSIONS = {1: (3, "sha1"), 2: (65537, "sha1"), 3: (3, "sha256"), 4: (65537, "sha256")}
_EC_VERSION = 5
_RSA_WORDS, _EC_BYTES = 64, 32

_LIST = r"\{(-?\d{1,10}(?:,-?\d{1,10})*+)\}"
_KEY = re.compile(
    rf"(?:v(\d{{1,3}}))?\{{(\d{{1,4}}),(?:0x([0-9a-fA-F]{{1,8}}),)?{_LIST},{_LIST}\}}(?:,|\Z)",
    re.ASCII,
)


def looks_like_res_keys(text: str) -> bool:
    return bool(re.match(r"\s*(v\d+\s*)?\{\s*\d", text))


def parse_res_keys(text: str) -> list[TrustedKey]:
    text = "".join(text.split())
    keys: list[TrustedKey] = []
    at = 0
    while at < len(text):
        match = _KEY.match(text, at)
        try:
            if not match:
                raise ValueError("it is cut short, or a brace or comma is missing")
            keys.append(_parse_key(*match.groups()))
        except ValueError as error:
            raise KeyFileError(f"key {len(keys) + 1} is damaged: {error}") from error
        at = match.end()
    return keys


def _parse_key(
    version_text: str | None, length: str, inverse: str | None, first: str, second: str
) -> TrustedKey:
    version = int(version_text or 1)
    if version == _EC_VERSION:
        x, y = (_number(part, int(length), _EC_BYTES, 8) for part in (first, second))
        point = ec.EllipticCurvePublicNumbers(x, y, ec.SECP256R1())
        return accepted_key(point.public_key(), "sha256")
    if version not in _RSA_VERSIONS:
        raise ValueError(f"its version is {version}, and only 1 to {_EC_VERSION} exist")
    modulus, square = (_number(part, int(length), _RSA_WORDS, 32) for part in (first, second))
    # A phone computes with these two, so wrong ones verify nothing there.
    inverse_holds = (modulus * int(inverse or "0", 16) + 1) % (1 << 32) == 0
    if not inverse_holds or square != pow(2, 2 * 32 * _RSA_WORDS, modulus):
        raise ValueError("its modulus does not match the values derived from it")
    exponent, digest = _RSA_VERSIONS[version]
    return accepted_key(rsa.RSAPublicNumbers(exponent, modulus).public_key(), digest)


def _number(text: str, declared: int, expected: int, bits: int) -> int:
    words = text.split(",")
    if not len(words) == declared == expected:
        raise ValueError(f"it declares {declared} numbers, has {len(words)} and needs {expected}")
    # The first tools printed words as signed.
    return sum(int(word) % (1 << bits) << bits * index for index, word in enumerate(words))
