import hashlib
import io
import stat

import pytest

from keys.errors import KeyFileError, PasswordError, SigningError
from keys.generate import generate_key
from keys.signing import SigningKey, sign_package
from keys.trust import load_trust_store
from keys.verify import read_signer, verify_package
from tests.support.commands import needs, run
from tests.support.signing import (
    cached_key,
    load_openssl_key,
    openssl_key,
    plain_zip,
    signed,
    split_signed,
)
from updater.base.source import BytesSource
from updater.package.archive import Archive

P256 = "ec", "sha256", "-pkeyopt", "ec_paramgen_curve:P-256"


def verifies(data, key):
    return verify_package(BytesSource(data), [key.trusted_key]) is key.trusted_key


def test_signing_changes_only_the_comment():
    assert split_signed(signed(plain_zip(), cached_key()))[0] == plain_zip()[:-2]


def test_signing_again_leaves_nothing_of_the_first_signature():
    first = signed(plain_zip(), cached_key("other", "ec"))
    assert signed(first, cached_key()) == signed(plain_zip(), cached_key())


def test_a_path_is_signed_as_its_bytes_are(tmp_path):
    (tmp_path / "a.zip").write_bytes(plain_zip())
    output = io.BytesIO()
    sign_package(tmp_path / "a.zip", cached_key(), output)
    assert output.getvalue() == signed(plain_zip(), cached_key())


def test_only_a_whole_zip_is_signed():
    with pytest.raises(SigningError, match="truncated"):
        signed(plain_zip()[:-30], cached_key())


def test_an_end_marker_inside_the_signature_is_signed_away():
    unlucky_digest = hashlib.sha256(plain_zip()[:-2]).digest()

    class UnluckyKey(SigningKey):
        """One real RSA signature in 16 million holds the marker."""

        def sign_digest(self, digest, algorithm):
            signature = super().sign_digest(digest, algorithm)
            return b"PK\5\6" + signature[4:] if digest == unlucky_digest else signature

    package = signed(plain_zip(), UnluckyKey(**vars(cached_key())))
    assert verifies(package, cached_key())
    before, after = (Archive(BytesSource(data), "a").entries for data in (plain_zip(), package))
    assert after == before


@needs("openssl")
def test_a_certificate_that_holds_an_end_marker_is_left_out(tmp_path):
    key = load_openssl_key(tmp_path / "k", *P256, "-addext", "1.2.3=DER:0404504b0506")
    package = signed(plain_zip(), key)
    assert verifies(package, key)
    assert read_signer(BytesSource(package)) is None


@needs("openssl")
def test_a_serial_that_holds_an_end_marker_is_refused(tmp_path):
    key = load_openssl_key(tmp_path / "k", *P256, "-set_serial", "0x504b0506")
    with pytest.raises(SigningError, match="end-of-directory marker"):
        signed(plain_zip(), key)


@needs("openssl")
@pytest.mark.parametrize(
    "arguments",
    [("rsa:2048", "sha1", "-pkeyopt", "rsa_keygen_pubexp:3"), ("rsa:4096", "sha256"), P256],
)
def test_openssl_verifies_our_signature(tmp_path, arguments):
    key = load_openssl_key(tmp_path / "k", *arguments)
    assert key.trusted_key.digest == arguments[1]
    package = signed(plain_zip(), key)
    assert verifies(package, key)
    content, block = split_signed(package)
    (tmp_path / "content").write_bytes(content)
    command = "openssl cms -verify -binary -inform DER -CAfile k.x509.pem -content content"
    run(*command.split(), input=block, cwd=tmp_path)


@pytest.mark.parametrize("algorithm", ["rsa2048", "ec"])
def test_a_digest_is_signed_for_a_payload(algorithm):
    key, digest = cached_key("release", algorithm), hashlib.sha256(b"payload").digest()
    signature = key.sign_digest(digest, "sha256")
    assert 0 <= key.signature_size - len(signature) < 8
    assert key.trusted_key.verifies(signature, digest, "sha256")
    assert not key.trusted_key.verifies(signature, bytes(32), "sha256")
    assert not key.trusted_key.verifies(b"", digest, "sha256")


def test_a_new_key_is_private_and_loads_by_either_file(tmp_path):
    key = generate_key(tmp_path / "new/v1.0", algorithm="ec").trusted_key
    assert stat.S_IMODE((tmp_path / "new/v1.0.pk8").stat().st_mode) == 0o600
    for name in "v1.0", "v1.0.pk8", "v1.0.x509.pem":
        assert SigningKey.load(tmp_path / "new" / name).trusted_key == key


@pytest.mark.parametrize("existing", ["k.pk8", "k.x509.pem"])
def test_a_key_is_never_overwritten(tmp_path, existing):
    (tmp_path / existing).write_text("old")
    with pytest.raises(KeyFileError, match="already exists"):
        generate_key(tmp_path / "k")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {existing: "old"}


@pytest.mark.parametrize(
    ("subject", "stored"),
    [
        ("/C=US/O=A, Inc./emailAddress=a@b.c", "C=US, O=A, Inc., emailAddress=a@b.c"),
        ("o = A, Inc., CN=Zoë", "O=A, Inc., CN=Zoë"),
        ("Two\nlines\x1b", "CN=Two?lines?"),
    ],
)
def test_subjects(tmp_path, subject, stored):
    assert (
        generate_key(tmp_path / "k", algorithm="ec", subject=subject).certificate.subject == stored
    )


@pytest.mark.parametrize(
    "subject", ["/C=USA", "X=1", "CN=" + "x" * 99, "/C=é", "O=\udcff", "emailAddress=é"]
)
def test_a_bad_subject_writes_nothing(tmp_path, subject):
    with pytest.raises(KeyFileError, match="subject"):
        generate_key(tmp_path / "k", algorithm="ec", subject=subject)
    assert not list(tmp_path.iterdir())


def test_a_password_protects_the_key(tmp_path):
    key = generate_key(tmp_path / "k", algorithm="ec", password="sésame")
    assert SigningKey.load(tmp_path / "k", "sésame").trusted_key == key.trusted_key
    for password, cause in (None, "needs a password"), ("other", "wrong password"):
        with pytest.raises(PasswordError, match=cause):
            SigningKey.load(tmp_path / "k", password)
    with pytest.raises(KeyFileError, match="it is a private key"):
        load_trust_store(tmp_path / "k.pk8")


@needs("openssl")
@pytest.mark.parametrize("scheme", ["-v1 PBE-SHA1-3DES", "-v2 aes-256-cbc", "-scrypt"])
def test_keys_encrypted_by_openssl(tmp_path, scheme):
    name = openssl_key(tmp_path / "k", *P256)
    command = f"openssl pkcs8 -topk8 -outform DER -in k.key -out k.pk8 -passout pass:pw {scheme}"
    run(*command.split(), cwd=tmp_path)
    key = SigningKey.load(name, "pw")
    assert verifies(signed(plain_zip(), key), key)


def test_the_two_files_must_belong_together(tmp_path):
    for name in "a", "b":
        generate_key(tmp_path / name, algorithm="ec")
    (tmp_path / "b.pk8").replace(tmp_path / "a.pk8")
    with pytest.raises(KeyFileError, match="is not the certificate of"):
        SigningKey.load(tmp_path / "a")
    with pytest.raises(KeyFileError, match=r"b\.pk8 does not exist"):
        SigningKey.load(tmp_path / "b")
    (tmp_path / "b.pk8").write_bytes(b"junk")
    with pytest.raises(KeyFileError, match="not a PKCS#8 private key"):
        SigningKey.load(tmp_path / "b")
