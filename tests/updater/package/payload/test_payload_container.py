import gzip
import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keys.generate import generate_key
from tests.support.payloads import Payload, full, noise
from tests.support.signing import cached_key, damaged, flip
from updater.base.sizes import MIB
from updater.base.source import BytesSource
from updater.engine.authenticity import verify_payload
from updater.errors import UpdaterError
from updater.package.payload.container import read_payload_metadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers, format_properties, parse_headers
from updater.package.payload.locate import FoundPayload


@pytest.fixture(scope="module")
def signed(tmp_path_factory):
    """A small payload with ECDSA signatures, which are padded, and the key to trust."""
    name = tmp_path_factory.mktemp("keys") / "ec"
    key = generate_key(name, algorithm="ec").trusted_key
    return Payload(name, full("boot", bytes(8192), "REPLACE_BZ", step=1)), key


def verify(data, *keys):
    return verify_payload(FoundPayload(BytesSource(data), len(data)), keys, lambda _: None)


def test_codes_have_androids_numbers():
    assert [code.value for code in ErrorCode] == list(range(67))
    assert ErrorCode(51).label == "ErrorCode::kPayloadTimestampError (51)"


def test_any_trusted_key_will_do(signed):
    payload, key = signed
    assert verify(payload.data, cached_key().trusted_key, key) == key


def test_no_change_to_a_signed_byte_verifies(signed):
    payload, key = signed
    data_end = len(payload.data) - (payload.data_start - len(payload.metadata))
    for offset in *range(len(payload.metadata)), *range(payload.data_start, data_end):
        with pytest.raises(PayloadError):
            verify(flip(payload.data, offset), key)


@pytest.mark.parametrize(
    ("data", "code", "cause"),
    [
        (b"", 21, "it is empty"),
        (gzip.compress(b"CrAU" * 20), 21, "it is a gzip file. Unpack it"),
        (b"<!DOCTYPE html><html>Sign in</html>", 21, "a web page"),
        (noise(1), 21, "starting with"),
        (b"CrAU\0\0", 32, "only 6 bytes"),
        (struct.pack(">4sQQI", b"CrAU", 1, 0, 0), 44, "major version 1"),
        (struct.pack(">4sQQI", b"CrAU", 2, 1 << 62, 0), 32, "the limit is 32 MiB"),
        (struct.pack(">4sQQI", b"CrAU", 2, 0, MIB), 32, "the limit is 64 KiB"),
        (struct.pack(">4sQQI", b"CrAU", 2, 100, 0), 32, "truncated"),
        (struct.pack(">4sQQI", b"CrAU", 2, 2, 0) + b"\xff\xff", 23, "not valid protobuf"),
    ],
    ids=range(10),
)
def test_what_is_no_payload_is_named(data, code, cause):
    with pytest.raises(PayloadError, match=cause) as caught:
        _ = read_payload_metadata(BytesSource(data)).manifest
    assert caught.value.code == code


def test_headers_as_people_save_them():
    text = format_properties(bytes(32), 9, b"\1" * 32, 5, {"POWERWASH": "1"}).decode()
    saved = "\ufeff" + text.replace("\n", " \r\n") + "\nAUTHORIZATION=Bearer a=b\nNETWORK_ID=1"
    headers = Headers.of(parse_headers([saved]))
    assert headers == Headers(
        bytes(32), 9, b"\1" * 32, 5, powerwash=True, http={"Authorization": "Bearer a=b"}
    )
    assert "Bearer" not in repr(headers)


@pytest.mark.parametrize(
    ("text", "code", "cause"),
    [
        ("FILE_SIZE=1 METADATA_SIZE=2", 32, "one to a line"),
        (r"FILE_SIZE=1\nMETADATA_SIZE=2", 32, "one to a line"),
        ("FILE_SIZE=1\nFILE_SIZE=1", 1, "twice"),
        ("FILE_SIZE", 1, "KEY=VALUE"),
        ("FILE_SIZE=-1", 11, "a number of bytes"),
        ("FILE_HASH=abc", 10, "base64"),
        ("POWERWASH=yes", 1, "0 or 1"),
    ],
)
def test_wrong_headers(text, code, cause):
    with pytest.raises(PayloadError, match=cause) as caught:
        Headers.of(parse_headers([text]))
    assert caught.value.code == code


@settings(max_examples=200)
@given(st.data())
def test_damage_gives_only_our_error(signed, data):
    payload, key = signed
    changed = data.draw(damaged(payload.data))
    try:
        verify(changed, key)
    except UpdaterError:
        return
    assert changed.startswith(payload.metadata)
