import gzip
import random
import zipfile
from contextlib import suppress
from dataclasses import replace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keys.errors import SignatureError, TruncatedError, UnsignedError
from keys.verify import read_signer, verify_package
from tests.support.commands import needs, run
from tests.support.signing import (
    cached_key,
    damaged,
    flip,
    join_signed,
    load_openssl_key,
    plain_zip,
    signed,
    split_signed,
)
from updater.base.source import BytesSource

each_algorithm = pytest.mark.parametrize("algorithm", ["rsa2048", "ec"])


def verify(data, *keys):
    return verify_package(BytesSource(data), [key.trusted_key for key in keys])


def refusal(data, *keys):
    with pytest.raises(SignatureError) as caught:
        verify(data, *keys)
    return caught.value


@pytest.fixture(scope="module")
def key():
    return cached_key()


@pytest.fixture(scope="module")
def package(key):
    return signed(plain_zip(), key)


@each_algorithm
def test_the_signer_is_found_among_other_keys(algorithm):
    key = cached_key("release", algorithm)
    others = cached_key("other"), cached_key("other", "ec")
    assert verify(signed(plain_zip(), key), *others, key) is key.trusted_key


def test_an_empty_trust_store_trusts_nobody(package):
    assert refusal(package).reason == "empty-trust-store"


def test_an_unsigned_zip(key):
    error = refusal(plain_zip(), key)
    assert error.reason == "unsigned"
    assert "footer is wrong" in str(error)


def test_a_zip_signed_only_as_a_jar(key):
    error = refusal(plain_zip({"META-INF/CERT.RSA": b"x"}), key)
    assert isinstance(error, UnsignedError)
    assert error.reason == "jar-only"


def test_a_package_that_shrinks_while_it_is_read_is_truncated(key):
    source = BytesSource(signed(plain_zip({"a": bytes(200_000)}, zipfile.ZIP_STORED), key))
    read = source.read
    source.read = lambda offset, length: read(offset, length if offset else 9)
    with pytest.raises(TruncatedError):
        verify_package(source, [key.trusted_key])


def test_a_package_cut_anywhere_is_truncated(key, package):
    assert {refusal(package[:size], key).reason for size in range(len(package))} == {"truncated"}


@pytest.mark.parametrize("content", [b"\xff" * 9000, plain_zip() + bytes(9000)])
def test_a_cut_after_bytes_that_look_like_an_end_is_still_truncated(key, content):
    package = signed(plain_zip({"image": content}, zipfile.ZIP_STORED), key)
    assert refusal(package[:5000], key).reason == "truncated"


def test_a_cut_in_the_signature_that_looks_like_a_footer_is_still_truncated(key, package):
    assert refusal(package[:-50] + b"\x10\0\xff\xff\x20\0", key).reason == "truncated"


def test_another_kind_of_file_is_named(key):
    error = refusal(gzip.compress(b"x"), key)
    assert error.reason == "malformed"
    assert "gzip" in str(error)


@each_algorithm
def test_a_wrong_key_is_told_from_changed_bytes(algorithm):
    key, other = cached_key("release", algorithm), cached_key("other", algorithm)
    package = signed(plain_zip(), key)
    error = refusal(package, other)
    assert error.reason == "untrusted"
    assert key.trusted_key.fingerprint in str(error)
    assert other.trusted_key.fingerprint in str(error)
    assert refusal(flip(package, 40), key).reason == "tampered"
    assert "not trusted either" in str(refusal(flip(package, 40), other))


def test_bytes_added_or_removed_are_tampering(key, package):
    for changed in package + b"\n", b"x" + package, package[:50] + package[51:]:
        assert refusal(changed, key).reason == "tampered"


@pytest.mark.parametrize(("used", "trusted"), [("sha1", "sha256"), ("sha256", "sha1")])
def test_the_trusted_key_fixes_the_digest(key, used, trusted):
    def under(digest):
        return replace(key, trusted_key=replace(key.trusted_key, digest=digest))

    package = signed(plain_zip(), under(used))
    assert refusal(package, under(trusted)).reason == "wrong-digest"
    assert verify(package, under(trusted), under(used)).digest == used


def test_the_certificate_in_the_package_proves_nothing(key):
    impostor = replace(cached_key("other"), certificate=key.certificate)
    package = signed(plain_zip(), impostor)
    assert read_signer(BytesSource(package)) == key.trusted_key
    assert refusal(package, key).reason == "tampered"


@pytest.mark.parametrize(
    ("change", "wording"),
    [
        (lambda data: data[:-6] + b"\xff\x7f" + data[-4:], "larger than comment size"),
        (lambda data: data[:-6] + b"\x06\x00" + data[-4:], "Signature start is in the footer"),
        (lambda data: flip(data, -1, 0x40), "doesn't match EOCD marker"),
        (lambda data: flip(data, -3), "footer is wrong"),
        (lambda data: data.replace(b"signed by", b"PK\5\6ed by"), "EOCD marker occurs after"),
        (lambda data: flip(data, len(split_signed(data)[0])), "in the EOCD"),
        (lambda data: join_signed(split_signed(data)[0], b"junk"), "signature DER block"),
    ],
)
def test_a_damaged_ending_is_refused_in_androids_words(key, package, change, wording):
    error = refusal(change(package), key)
    assert error.reason == "malformed"
    assert wording in str(error)


@each_algorithm
@settings(max_examples=3)
@given(mask=st.integers(1, 255))
def test_no_change_to_a_signed_byte_verifies(algorithm, mask):
    key = cached_key("release", algorithm)
    package = signed(plain_zip({"a": b"text"}), key)
    for at in range(len(split_signed(package)[0])):
        assert refusal(flip(package, at, mask), key).reason in ("tampered", "malformed")


@settings(max_examples=300)
@given(data=st.data())
def test_damage_gives_our_own_error_or_leaves_the_content_whole(key, package, data):
    changed = data.draw(damaged(package))
    with suppress(SignatureError):
        verify(changed, key)
        assert split_signed(changed)[0] == split_signed(package)[0]


def test_a_large_package_is_read_once_with_progress(key):
    content = random.Random(1).randbytes(1 << 20) * 20
    source = BytesSource(signed(plain_zip({"big": content}, zipfile.ZIP_STORED), key))
    lengths, fractions = [], []
    read = source.read
    source.read = lambda offset, length: lengths.append(length) or read(offset, length)
    verify_package(source, [key.trusted_key], fractions.append)
    assert sum(lengths) < source.size + 70_000
    assert max(lengths) < source.size / 4
    assert fractions == sorted(set(fractions))
    assert (fractions[0], fractions[-1]) == (0, 1)
    assert len(fractions) > 3


@pytest.fixture(scope="module")
def openssl(tmp_path_factory):
    """A key, and a function that has openssl sign a zip with it."""
    name = tmp_path_factory.mktemp("openssl") / "key"

    def sign(options):
        content = plain_zip()[:-2]
        command = f"openssl cms -sign -binary -outform DER {options} "
        command += "-signer key.x509.pem -inkey key.key"
        return join_signed(content, run(*command.split(), input=content, cwd=name.parent).stdout)

    return load_openssl_key(name), sign


@needs("openssl")
@pytest.mark.parametrize("options", ["-noattr", "-noattr -nocerts", "-noattr -keyid"])
def test_a_package_signed_by_openssl(openssl, options):
    key, sign = openssl
    package = sign(options)
    assert verify(package, key) is key.trusted_key
    assert refusal(flip(package, 40), key).reason == "tampered"
    assert refusal(package, cached_key()).reason == "untrusted"


@needs("openssl")
@pytest.mark.parametrize(
    ("options", "cause"), [("", "signed attributes"), ("-noattr -md sha512", "digest other than")]
)
def test_signatures_that_phones_cannot_check(openssl, options, cause):
    key, sign = openssl
    error = refusal(sign(options), key)
    assert error.reason == "malformed"
    assert cause in str(error)
