"""The signature block: a detached PKCS#7 SignedData with one signer and no signed attributes.

A phone takes only the signature value from it. The digest's name and the certificate are claims
that nothing covers: they explain a failure, and never decide a success.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from pyasn1.codec.der import encoder

from keys import asn1
from keys.certificate import Certificate, parse_certificate
from keys.errors import KeyFileError, MalformedSignatureError
from keys.public_key import TrustedKey, load_public_key

_DATA, _SIGNED_DATA = "1.2.840.113549.1.7.1", "1.2.840.113549.1.7.2"
_RSA, _ECDSA_WITH_SHA256 = "1.2.840.113549.1.1.1", "1.2.840.10045.4.3.2"
_DIGEST_OIDS = {"sha1": "1.3.14.3.2.26", "sha256": "2.16.840.1.101.3.4.2.1"}
_DIGEST_OF_OID = {oid: digest for digest, oid in _DIGEST_OIDS.items()}
_NULL = b"\x05\x00"


@dataclass(frozen=True)
class SignatureBlock:
    signature: bytes
    digest: str | None  # None for one that phones lack
    signer: TrustedKey | None  # the key that the block names, trusted or not, with that digest


def parse_block(der: bytes) -> SignatureBlock:
    try:
        signed_data = asn1.decode(der, asn1.CONTENT_INFO)["signed_data"]
    except asn1.Asn1Error as error:
        raise _malformed("it is damaged, or is not PKCS#7 in DER") from error
    if not len(signed_data["signers"]):
        raise _malformed("it has no signer")
    signer = signed_data["signers"][0]
    if signer["signed_attributes"].isValue:
        raise _malformed("it has signed attributes, which phones refuse (openssl needs -noattr)")
    digest = _DIGEST_OF_OID.get(str(signer["digest_algorithm"]["oid"]))
    key = None
    certificate = _find_certificate(signed_data["certificates"], bytes(signer["identifier"]))
    if certificate and digest:
        with suppress(KeyFileError):
            key = TrustedKey(load_public_key(certificate.public_key_der), digest, certificate)
    return SignatureBlock(bytes(signer["signature"]), digest, key)


def _find_certificate(encoded: Any, identifier: bytes) -> Certificate | None:
    certificates = []
    for der in encoded if encoded.isValue else ():
        with suppress(asn1.Asn1Error):
            certificates.append(parse_certificate(bytes(der)))
    named = [one for one in certificates if one.issuer_and_serial == identifier]
    return next(iter(named or certificates), None)


def _malformed(problem: str) -> MalformedSignatureError:
    return MalformedSignatureError(
        f"the package's signature is malformed (Could not find signature DER block): {problem}. "
        "Download it again, or sign it again with `ota sign`"
    )


def build_block(signature: bytes, key: TrustedKey, certificate: Certificate, embed: bool) -> bytes:
    block = asn1.CONTENT_INFO.clone()
    block["oid"] = _SIGNED_DATA
    signed_data = block["signed_data"]
    signed_data["version"] = 1
    _set_algorithm(signed_data["digest_algorithms"][0], _DIGEST_OIDS[key.digest])
    signed_data["content"]["oid"] = _DATA
    if embed:
        signed_data["certificates"].append(certificate.der)
    signer = signed_data["signers"][0]
    signer["version"] = 1
    signer["identifier"] = certificate.issuer_and_serial
    _set_algorithm(signer["digest_algorithm"], _DIGEST_OIDS[key.digest])
    if key.is_rsa:
        _set_algorithm(signer["signature_algorithm"], _RSA)
    else:
        signer["signature_algorithm"]["oid"] = _ECDSA_WITH_SHA256
    signer["signature"] = signature
    return bytes(encoder.encode(block))


def _set_algorithm(field: Any, oid: str) -> None:
    field["oid"] = oid
    field["parameters"] = _NULL
