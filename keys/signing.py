"""Private keys, and putting a whole-file signature on a zip.

Signing replaces the zip comment and moves nothing, so offsets that a package states about itself
stay true. With an RSA key the same zip always gives the same bytes.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils

from keys.certificate import Certificate
from keys.errors import KeyFileError, PasswordError, SigningError
from keys.footer import COMMENT_SIZE, build_comment, has_second_marker
from keys.key_files import ascii_text, find_key_files
from keys.pkcs7 import build_block
from keys.public_key import HASHES, TrustedKey
from keys.source import FileSource, Progress, ReadableAt
from keys.streaming import feed, read_part
from keys.trust import MAX_KEY_FILE_SIZE, load_trust_store
from keys.zip_end import (
    CENTRAL_MARKER,
    END,
    END_MARKER,
    ZipError,
    find_zip_end,
    locate_directory,
)

PrivateKey = rsa.RSAPrivateKey | ec.EllipticCurvePrivateKey

# The block holds the certificate and its issuer's name again, within a 64 KiB zip comment.
MAX_CERTIFICATE_SIZE = 30_000

_KEY_SUFFIX, _CERTIFICATE_SUFFIX = ".pk8", ".x509.pem"
_LONGEST_ECDSA_SIGNATURE = 72
_COMMENT_TEXT = b"signed by edify-recovery"
_ATTEMPTS = 8


def key_paths(name: str | os.PathLike[str]) -> tuple[Path, Path]:
    """Returns the paths NAME.pk8 and NAME.x509.pem. The path of either file will do for NAME."""
    stem = os.fspath(name).removesuffix(_KEY_SUFFIX).removesuffix(_CERTIFICATE_SUFFIX)
    return Path(stem + _KEY_SUFFIX), Path(stem + _CERTIFICATE_SUFFIX)


@dataclass(frozen=True)
class SigningKey:
    private_key: PrivateKey
    trusted_key: TrustedKey  # what a device must trust to accept this key's packages
    certificate: Certificate

    @classmethod
    def load(cls, name: str | os.PathLike[str], password: str | None = None) -> "SigningKey":
        """Raises PasswordError if the key is encrypted and `password` does not open it."""
        key_path, certificate_path = find_key_files(name)
        stored = load_trust_store(certificate_path)
        private_key = _load_private_key(key_path, password)
        for key in stored:
            if key.certificate and key.public_key == private_key.public_key():
                return cls(private_key, key, key.certificate)
        raise KeyFileError(
            f"{certificate_path} is not the certificate of {key_path}, so nothing signed with "
            "them would verify. Use the two files that were made together"
        )

    @property
    def signature_size(self) -> int:
        """Returns the length of a signature: exactly for RSA, at most for ECDSA."""
        if self.trusted_key.is_rsa:
            return self.private_key.key_size // 8
        return _LONGEST_ECDSA_SIGNATURE

    def sign_digest(self, digest: bytes, algorithm: str = "sha256") -> bytes:
        prehashed = utils.Prehashed(HASHES[algorithm])
        if isinstance(self.private_key, rsa.RSAPrivateKey):
            return self.private_key.sign(digest, padding.PKCS1v15(), prehashed)
        try:  # RFC 6979, so that the same package gives the same bytes
            scheme = ec.ECDSA(prehashed, deterministic_signing=True)
        except UnsupportedAlgorithm:  # OpenSSL before 3.2
            scheme = ec.ECDSA(prehashed)
        return self.private_key.sign(digest, scheme)


def _load_private_key(path: Path, password: str | None) -> PrivateKey:
    with path.open("rb") as file:
        data = file.read(MAX_KEY_FILE_SIZE)
    if is_pem := "-----BEGIN " in ascii_text(data):
        data = "\n".join(line.strip() for line in ascii_text(data).splitlines()).encode()
    load = serialization.load_pem_private_key if is_pem else serialization.load_der_private_key
    try:
        key = load(data, None)
    except TypeError:  # cryptography's way to say that it is encrypted
        if not password:
            raise PasswordError(f"{path} is encrypted, and needs a password") from None
        try:
            key = load(data, password.encode("utf-8", "surrogateescape"))
        except (ValueError, UnsupportedAlgorithm) as error:
            raise PasswordError(f"wrong password for {path} ({error})") from error
    except (ValueError, UnsupportedAlgorithm) as error:
        raise KeyFileError(f"{path} is damaged, or is not a PKCS#8 private key") from error
    if not isinstance(key, PrivateKey):
        raise KeyFileError(f"{path} is neither an RSA nor an ECDSA key, so phones refuse it")
    return key


def sign_package(
    package: str | os.PathLike[str] | ReadableAt,
    key: SigningKey,
    output: BinaryIO,
    progress: Progress | None = None,
) -> None:
    """Writes the zip to `output` in one pass, with `key`'s signature in place of any other."""
    if isinstance(package, str | os.PathLike):
        with FileSource.open(package) as source:
            sign_package(source, key, output, progress)
        return
    if len(key.certificate.der) > MAX_CERTIFICATE_SIZE:
        raise SigningError(
            f"the certificate has {len(key.certificate.der)} bytes, "
            f"and a zip comment has room for {MAX_CERTIFICATE_SIZE}"
        )
    directory_offset, directory = _read_directory(package)
    hasher = hashes.Hash(HASHES[key.trusted_key.digest])
    feed(package, directory_offset, [hasher.update, output.write], progress)
    output.write(_signed_ending(directory, hasher, key))


def _read_directory(source: ReadableAt) -> tuple[int, bytearray]:
    """Returns the directory's offset, and the signed bytes from there on."""
    try:
        end = find_zip_end(source)
        directory = locate_directory(source, end)
    except ZipError as error:
        raise SigningError(f"the package {error}") from error
    signed_size = end.offset + END.size - COMMENT_SIZE.size
    signed = read_part(source, directory.offset, signed_size - directory.offset)
    return directory.offset, bytearray(signed)


def _signed_ending(directory: bytearray, hasher: hashes.Hash, key: SigningKey) -> bytes:
    """Signs until no end-of-directory marker turns up by chance, which a phone would refuse."""
    embed = END_MARKER not in key.certificate.der
    record = directory[COMMENT_SIZE.size - END.size :]
    for attempt in range(_ATTEMPTS):
        whole = hasher.copy()
        whole.update(directory)
        signature = key.sign_digest(whole.finalize(), key.trusted_key.digest)
        block = build_block(signature, key.trusted_key, key.certificate, embed)
        comment = build_comment(_COMMENT_TEXT + b" " * attempt + b"\0", block)
        if not has_second_marker(bytes(record) + comment):
            return bytes(directory) + comment
        # RSA signs the same bytes the same way, so one must change: the first entry's
        # "made by" version, which no reader acts on.
        if directory.startswith(CENTRAL_MARKER):
            directory[len(CENTRAL_MARKER)] ^= attempt + 1
    raise SigningError(
        "the zip's end record, or the certificate's name or serial, happens to hold the bytes of "
        "an end-of-directory marker, which phones refuse. "
        "Add any file to the zip, or use another key"
    )
