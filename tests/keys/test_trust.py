import ssl
import zipfile
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keys.errors import KeyFileError
from keys.trust import MAX_KEY_FILE_SIZE, load_trust_store, parse_trust_store
from tests.support.commands import needs, run
from tests.support.signing import cached_key, damaged, openssl_key, plain_zip


def pem(key):
    return ssl.DER_cert_to_PEM_cert(key.certificate.der).encode()


def numbers(value, count, bits, signed=False):
    size = bits // 8
    data = value.to_bytes(count * size, "little")
    words = (data[at : at + size] for at in range(0, len(data), size))
    return "{" + ",".join(str(int.from_bytes(w, "little", signed=signed)) for w in words) + "}"


def res_key(key, version, signed=False):
    public = key.trusted_key.public_key.public_numbers()
    if version == 5:
        return f"v5 {{32,{numbers(public.x, 32, 8)},{numbers(public.y, 32, 8)}}}"
    modulus, square = (numbers(n, 64, 32, signed) for n in (public.n, 2**4096 % public.n))
    prefix = f"v{version} " if version != 1 else ""
    return f"{prefix}{{64,{pow(-public.n, -1, 2**32):#x},{modulus},{square}}}"


def store(form):
    """The same two keys in each form."""
    first, second = cached_key(), cached_key("release", "ec")
    return {
        "pem": pem(first) + b"subject=text between\n" + pem(second),
        "zip": plain_zip({"a/1.x509.pem": pem(first), "README": b"x", "2.x509.pem": pem(second)}),
        "res": f"{res_key(first, 4)},\n{res_key(second, 5)}\n".encode(),
        "der": first.certificate.der,
    }[form]


def parse(data):
    return parse_trust_store(data, "store")


def expected():
    return [cached_key().trusted_key, cached_key("release", "ec").trusted_key]


@pytest.mark.parametrize("form", ["pem", "zip", "res"])
def test_each_form_gives_the_same_keys(form):
    assert parse(store(form)) == expected()


def test_a_der_certificate():
    (key,) = parse(store("der"))
    assert key == expected()[0]
    assert key.description == "CN=release (RSA-2048 with SHA-256)"


@pytest.mark.parametrize("form", ["pem", "res"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_text_as_editors_save_it(form, encoding):
    text = "\n " + store(form).decode().replace("\n", " \r\n\t")
    assert parse(text.encode(encoding)) == expected()


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize(
    ("version", "exponent", "digest"),
    [(1, 3, "sha1"), (2, 65537, "sha1"), (3, 3, "sha256"), (4, 65537, "sha256")],
)
def test_a_res_keys_version_fixes_exponent_and_digest(version, exponent, digest, signed):
    (key,) = parse(res_key(cached_key(), version, signed).encode())
    public = key.public_key.public_numbers()
    assert public.n == cached_key().trusted_key.public_key.public_numbers().n
    assert (public.e, key.digest) == (exponent, digest)


@pytest.mark.parametrize("data", [b"", b" \r\n", b"PK\5\6" + bytes(18), plain_zip({"a.pem": b""})])
def test_an_empty_store_has_no_keys(data):
    assert parse(data) == []


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: b"hello", "it is text"),
        (lambda: store("pem")[:-40], "cut short"),
        (lambda: store("pem").replace(b"M", b"*", 1), "damaged"),
        (lambda: store("der")[:-9], "not an X.509 certificate"),
        (lambda: store("res")[:-9], "key 2 is damaged"),
        (lambda: store("res").replace(b"v4", b"v6"), "version is 6"),
        (lambda: store("res").replace(b"{64,", b"{63,"), "declares 63"),
        (lambda: store("res").replace(b"}},", b"0}},"), "key 1 is damaged"),
        (lambda: plain_zip({"a.x509.pem": store("pem"), "b.x509.pem": b"x"}), "b.x509.pem"),
        (lambda: plain_zip({"a.x509.pem": bytes(2 * MAX_KEY_FILE_SIZE)}), "expands past"),
        (lambda: plain_zip({"a.x509.pem": store("pem")}, zipfile.ZIP_BZIP2), "Deflate"),
        (lambda: bytes(MAX_KEY_FILE_SIZE + 1), "limit"),
    ],
)
def test_a_bad_store_is_refused_with_the_cause(make, cause):
    with pytest.raises(KeyFileError, match=f"Failed to load keys from store: .*{cause}"):
        parse(make())


@needs("openssl")
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["rsa:1024"], "1024 bits"),
        (["rsa:2048", "sha512"], "SHA-512"),
        (["rsa:2048", "sha256", "-pkeyopt", "rsa_keygen_pubexp:17"], "exponent is 17"),
        (["ec", "sha256", "-pkeyopt", "ec_paramgen_curve:P-384"], "secp384r1"),
        (["ec", "sha256", "-pkeyopt", "ec_paramgen_curve:secp256k1"], "only P-256"),
        (["ed25519"], "Ed25519"),
    ],
)
def test_keys_that_phones_refuse(tmp_path, arguments, cause):
    with pytest.raises(KeyFileError, match=cause):
        load_trust_store(f"{openssl_key(tmp_path / 'k', *arguments)}.x509.pem")


@needs("openssl")
def test_files_made_by_openssl(tmp_path):
    name = openssl_key(tmp_path / "k", "rsa:2048", "md5", "-set_serial", "-5")
    (key,) = load_trust_store(f"{name}.x509.pem")
    assert (key.digest, key.subject) == ("sha1", "O=Test, CN=k")
    public = run("openssl", "x509", "-in", f"{name}.x509.pem", "-pubkey", "-noout").stdout
    assert parse(public)[0].fingerprint == key.fingerprint
    der = run("openssl", "pkey", "-pubin", "-outform", "DER", input=public).stdout
    assert key.fingerprint in run("openssl", "sha256", input=der).text
    for private in f"{name}.pk8", f"{name}.key":
        with pytest.raises(KeyFileError, match="it is a private key"):
            load_trust_store(private)


@pytest.mark.parametrize("form", ["pem", "zip", "res", "der"])
@settings(max_examples=120)
@given(data=st.data())
def test_damage_gives_keys_or_our_own_error(form, data):
    with suppress(KeyFileError):
        for key in parse(data.draw(damaged(store(form)))):
            assert str(key).isprintable()
