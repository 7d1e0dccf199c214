"""New signing keys in Android's layout: NAME.pk8 (PKCS#8, DER) and self-signed NAME.x509.pem."""

import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

from keys.certificate import parse_certificate
from keys.errors import KeyFileError
from keys.public_key import key_of_certificate
from keys.signing import PrivateKey, SigningKey, key_paths

ALGORITHMS: dict[str, Callable[[], PrivateKey]] = {
    "rsa2048": lambda: rsa.generate_private_key(65537, 2048),
    "rsa4096": lambda: rsa.generate_private_key(65537, 4096),
    "ec": lambda: ec.generate_private_key(ec.SECP256R1()),
}
DEFAULT_ALGORITHM = "rsa2048"

_VALIDITY = timedelta(days=10_000)
_COMMON_NAME_BYTES = 64
_ATTRIBUTES = {
    "C": x509.NameOID.COUNTRY_NAME,
    "ST": x509.NameOID.STATE_OR_PROVINCE_NAME,
    "L": x509.NameOID.LOCALITY_NAME,
    "O": x509.NameOID.ORGANIZATION_NAME,
    "OU": x509.NameOID.ORGANIZATIONAL_UNIT_NAME,
    "CN": x509.NameOID.COMMON_NAME,
    "EMAILADDRESS": x509.NameOID.EMAIL_ADDRESS,
}


def generate_key(
    name: str | os.PathLike[str],
    *,
    algorithm: str = DEFAULT_ALGORITHM,
    subject: str | None = None,
    password: str | None = None,
) -> SigningKey:
    """Writes both files, or neither. It never replaces a file."""
    key_path, certificate_path = key_paths(name)
    check_name_is_free(name)
    if algorithm not in ALGORITHMS:
        raise KeyFileError(f"no such algorithm: {algorithm}. Use {', '.join(ALGORITHMS)}")
    owner = _parse_subject(subject) if subject else _default_subject(key_path)
    private_key = ALGORITHMS[algorithm]()
    signed = _self_sign(private_key, owner)
    key_path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as undo:
        _write_new(key_path, _encode_private_key(private_key, password), 0o600, undo)
        _write_new(certificate_path, signed.public_bytes(serialization.Encoding.PEM), 0o644, undo)
        undo.pop_all()
    certificate = parse_certificate(signed.public_bytes(serialization.Encoding.DER))
    return SigningKey(private_key, key_of_certificate(certificate), certificate)


def check_name_is_free(name: str | os.PathLike[str]) -> None:
    for path in key_paths(name):
        if os.path.lexists(path):
            raise KeyFileError(
                f"{path} already exists, and a key is never overwritten: devices that trust it "
                "would accept no more updates. Choose another name"
            )


def _default_subject(key_path: Path) -> x509.Name:
    name = os.fsencode(key_path.stem)[:_COMMON_NAME_BYTES].decode(errors="ignore")
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name or "key")])


def _parse_subject(text: str) -> x509.Name:
    """Takes "/C=US/CN=Me" as Android's make_key does, "C=US, CN=Me", or a bare name."""
    separator = "/" if text.startswith("/") else ","
    fields = text.removeprefix("/") if "=" in text else f"CN={text}"
    attributes = []
    try:
        for field in re.split(rf"{separator}(?=\s*\w+\s*=)", fields):
            label, _, value = (part.strip() for part in field.partition("="))
            attributes.append(_attribute(label, value))
    except ValueError as error:
        raise KeyFileError(f"the subject '{text}' is not valid: {error}") from error
    return x509.Name(attributes)


def _attribute(label: str, value: str) -> "x509.NameAttribute[str]":
    oid = _ATTRIBUTES.get(label.upper())
    if oid is None:
        raise ValueError(f"{label} is none of C, ST, L, O, OU, CN and emailAddress")
    if oid == x509.NameOID.COUNTRY_NAME and not re.fullmatch("[A-Za-z]{2}", value):
        raise ValueError("C must be two letters, such as US")
    if oid == x509.NameOID.EMAIL_ADDRESS and not value.isascii():
        raise ValueError("emailAddress must be ASCII")
    return x509.NameAttribute(oid, value.encode().decode())  # refuses bytes that are not UTF-8


def _self_sign(private_key: PrivateKey, owner: x509.Name) -> x509.Certificate:
    public_key = private_key.public_key()
    start = datetime.now(UTC) - timedelta(days=1)  # for clocks that are a little behind
    return (
        x509.CertificateBuilder()
        .subject_name(owner)
        .issuer_name(owner)
        .public_key(public_key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(start)
        .not_valid_after(start + _VALIDITY)
        .add_extension(x509.BasicConstraints(ca=True, path_length=None), critical=False)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
        .sign(private_key, hashes.SHA256())
    )


def _encode_private_key(private_key: PrivateKey, password: str | None) -> bytes:
    encryption: serialization.KeySerializationEncryption = serialization.NoEncryption()
    if password:
        secret = password.encode("utf-8", "surrogateescape")
        encryption = serialization.BestAvailableEncryption(secret)
    return private_key.private_bytes(
        serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, encryption
    )


def _write_new(path: Path, data: bytes, mode: int, undo: ExitStack) -> None:
    with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        undo.callback(path.unlink)
        file.write(data)
        file.flush()
        os.fsync(file.fileno())
