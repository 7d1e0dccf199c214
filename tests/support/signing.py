"""Keys and signed zips, and damage to do to them."""

import functools
import io
import struct
import tempfile
import zipfile
from pathlib import Path

from hypothesis import strategies as st

from keys.generate import generate_key
from keys.signing import SigningKey, sign_package
from tests.support.commands import run
from updater.base.source import BytesSource
from updater.package.layout import UPDATE_BINARY


@functools.cache
def cached_key(name="release", algorithm="rsa2048"):
    with tempfile.TemporaryDirectory() as folder:
        return generate_key(Path(folder, name), algorithm=algorithm)


def openssl_key(name, kind="rsa:2048", digest="sha256", *options):
    """Makes NAME.pk8 and NAME.x509.pem as Android's make_key does, and NAME.key in PEM."""
    run(
        *("openssl", "req", "-x509", "-nodes", "-newkey", kind, f"-{digest}", *options),
        *("-subj", f"/O=Test/CN={name.name}", "-keyout", f"{name}.key"),
        *("-out", f"{name}.x509.pem"),
    )
    run(
        *("openssl", "pkcs8", "-topk8", "-nocrypt", "-outform", "DER", "-in"),
        f"{name}.key",
        "-out",
        f"{name}.pk8",
    )
    return name


def load_openssl_key(*arguments):
    return SigningKey.load(openssl_key(*arguments))


def plain_zip(files=None, method=zipfile.ZIP_DEFLATED):
    """A zip by Python's zipfile, the same each time."""
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w") as archive:
        for name, data in (files or {UPDATE_BINARY: b"#!/sbin/sh\n", "a": b"a" * 99}).items():
            archive.writestr(zipfile.ZipInfo(name), data, method)
    return stream.getvalue()


def signed(data, key):
    stream = io.BytesIO()
    sign_package(BytesSource(data), key, stream)
    return stream.getvalue()


def split_signed(data):
    """The signed bytes, and the PKCS#7 block."""
    start, _, comment_size = struct.unpack("<3H", data[-6:])
    return data[: -comment_size - 2], data[-start:-6]


def join_signed(content, block):
    size = len(block) + 6
    return content + struct.pack("<H", size) + block + struct.pack("<3H", size, 0xFFFF, size)


def flip(data, at, mask=1):
    changed = bytearray(data)
    changed[at] ^= mask
    return bytes(changed)


@st.composite
def damaged(draw, data):
    """`data` with a few short runs replaced, added or dropped, and now and then cut short."""
    changed = bytearray(data)
    runs = st.binary(min_size=1, max_size=4) | st.sampled_from([b"\xff" * 4, b"\xff" * 8, b"\0\0"])
    for _ in range(draw(st.integers(1, 3))):
        at, new = draw(st.integers(0, len(data))), draw(runs)
        changed[at : at + draw(st.sampled_from([len(new)] * 6 + [0, 9, len(data)]))] = new
    return bytes(changed)
