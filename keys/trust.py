"""Trust stores: the files that say whose packages a device installs.

The form is told from the content: otacerts.zip, a DER certificate, PEM, or /res/keys. As on a
phone, one bad key spoils the whole store.
"""

import base64
import io
import os
import re

from keys.asn1 import Asn1Error
from keys.certificate import parse_certificate
from keys.errors import KeyFileError
from keys.file_kinds import HEAD_SIZE, describe_file
from keys.key_files import ascii_text
from keys.public_key import TrustedKey, accepted_key, key_of_certificate, load_public_key
from keys.res_keys import looks_like_res_keys, parse_res_keys
from keys.zip_end import END_MARKER, LOCAL_MARKER

__all__ = ["MAX_KEY_FILE_SIZE", "TrustedKey", "load_trust_store", "parse_trust_store"]

MAX_KEY_FILE_SIZE = 1 << 20

_DER_STARTS = b"\x30\x81", b"\x30\x82"
# A private key opens with its version; an encrypted one with a short algorithm, PKCS#5 or #12.
_DER_PRIVATE_KEY = re.compile(
    rb"\x30(\x81.|\x82..)(\x02\x01[\0\1]|\x30\x81?.\x06.\x2a\x86\x48\x86\xf7\x0d\x01[\x05\x0c])",
    re.DOTALL,
)
_PEM_BLOCK = re.compile(r"-----BEGIN ([A-Z0-9 ]{1,40})-----([^-]*+)(-----END )?")
_PRIVATE_KEY = "it is a private key. Give its certificate, the .x509.pem file, instead"


def load_trust_store(path: str | os.PathLike[str]) -> list[TrustedKey]:
    with open(path, "rb") as file:
        return parse_trust_store(file.read(MAX_KEY_FILE_SIZE + 1), os.fspath(path))


def parse_trust_store(data: bytes, name: str) -> list[TrustedKey]:
    """Reads the keys of a store, which errors call `name`. An empty store trusts nobody."""
    try:
        if len(data) > MAX_KEY_FILE_SIZE:
            raise KeyFileError(f"it is larger than the limit of {MAX_KEY_FILE_SIZE} bytes")
        if data.startswith((LOCAL_MARKER, END_MARKER)):
            return _parse_zip(data)
        if _DER_PRIVATE_KEY.match(data):
            raise KeyFileError(_PRIVATE_KEY)
        if data.startswith(_DER_STARTS):
            return [_parse_der(data)]
        return _parse_text(data)
    except KeyFileError as error:
        raise KeyFileError(f"Failed to load keys from {name}: {error}") from error


def _parse_der(der: bytes) -> TrustedKey:
    try:
        return key_of_certificate(parse_certificate(der))
    except Asn1Error as error:
        raise KeyFileError("it is damaged, or is not an X.509 certificate") from error


def _parse_text(data: bytes) -> list[TrustedKey]:
    text = ascii_text(data)
    if "-----BEGIN " in text:
        return _parse_pem(text)
    if looks_like_res_keys(text):
        return parse_res_keys(text)
    if not text.strip():
        return []
    raise KeyFileError(
        f"it is {describe_file(data[:HEAD_SIZE])}, not a certificate (PEM or DER), "
        "an otacerts.zip or a /res/keys file"
    )


def _parse_pem(text: str) -> list[TrustedKey]:
    keys = []
    for label, body, end in _PEM_BLOCK.findall(text):
        if label in ("CERTIFICATE", "X509 CERTIFICATE"):
            keys.append(_parse_der(_decode_block(body, end)))
        elif label == "PUBLIC KEY":  # how update_engine once kept its key
            keys.append(accepted_key(load_public_key(_decode_block(body, end)), "sha256"))
    if not keys:
        raise KeyFileError(_PRIVATE_KEY if "PRIVATE KEY" in text else "it has no PEM certificate")
    return keys


def _decode_block(body: str, end: str) -> bytes:
    if not end:
        raise KeyFileError("a PEM block is cut short: it has no END line")
    try:
        return base64.b64decode("".join(body.split()), validate=True)
    except ValueError as error:
        raise KeyFileError(f"a PEM block is damaged ({error})") from error


def _parse_zip(data: bytes) -> list[TrustedKey]:
    keys = []
    for name, content in _certificate_entries(data):
        try:
            keys.append(_parse_pem(ascii_text(content))[0])  # a phone reads one from each entry
        except KeyFileError as error:
            raise KeyFileError(f"{name}: {error}") from error
    return keys


def _certificate_entries(data: bytes) -> list[tuple[str, bytes]]:
    import zipfile
    import zlib

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as store:
            entries = [entry for entry in store.infolist() if entry.filename.endswith("x509.pem")]
            if sum(entry.file_size for entry in entries) > MAX_KEY_FILE_SIZE:
                raise KeyFileError(f"it expands past the limit of {MAX_KEY_FILE_SIZE} bytes")
            if {entry.compress_type for entry in entries} - {0, zipfile.ZIP_DEFLATED}:
                raise KeyFileError("it is compressed with a method that phones lack: use Deflate")
            # A sized read stops an entry that expands past what it declares.
            return [(entry.filename, store.open(entry).read(entry.file_size)) for entry in entries]
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        ValueError,
        RuntimeError,
        OverflowError,
    ) as error:
        raise KeyFileError(f"it is a damaged zip ({error})") from error
