"""The few fields of an X.509 certificate that matter to recovery.

A phone checks no dates, chain or extensions. Nor do we, which is why this does not use
cryptography's X.509 parser: that refuses oddities, such as a negative serial, that phones accept.
"""

from dataclasses import dataclass

from pyasn1.codec.der import encoder

from keys import asn1

_VERSION_TAG = b"\xa0"
_ATTRIBUTES = {
    "2.5.4.3": "CN",
    "2.5.4.6": "C",
    "2.5.4.7": "L",
    "2.5.4.8": "ST",
    "2.5.4.10": "O",
    "2.5.4.11": "OU",
    "1.2.840.113549.1.9.1": "emailAddress",
}
_STRING_ENCODINGS = {0x14: "latin-1", 0x1C: "utf-32-be", 0x1E: "utf-16-be"}
_SUBJECT_CHARACTERS = 300


@dataclass(frozen=True)
class Certificate:
    der: bytes
    subject: str
    public_key_der: bytes
    signature_oid: str
    issuer_and_serial: bytes  # in DER: how a PKCS#7 block names its signer


def parse_certificate(der: bytes) -> Certificate:
    certificate = asn1.decode(der, asn1.CERTIFICATE)
    fields = [bytes(field) for field in certificate["body"]]
    if fields and fields[0].startswith(_VERSION_TAG):
        del fields[0]
    if len(fields) < 6:
        raise asn1.Asn1Error
    serial, _algorithm, issuer, _validity, subject, public_key = fields[:6]
    identifier = asn1.RAW_SEQUENCE.clone()
    identifier.extend([issuer, serial])
    oid = str(certificate["algorithm"]["oid"])
    return Certificate(der, _name_text(subject), public_key, oid, encoder.encode(identifier))


def _name_text(der: bytes) -> str:
    parts = [
        f"{_ATTRIBUTES.get(str(pair['oid']), pair['oid'])}={_string_text(bytes(pair['value']))}"
        for group in asn1.decode(der, asn1.NAME)
        for pair in group
    ]
    text = ", ".join(parts)[:_SUBJECT_CHARACTERS]
    # Whoever made the package chose this text, and it goes into logs.
    return "".join(character if character.isprintable() else "?" for character in text)


def _string_text(der: bytes) -> str:
    length_bytes = der[1] & 0x7F if der[1] & 0x80 else 0
    return der[2 + length_bytes :].decode(_STRING_ENCODINGS.get(der[0], "utf-8"), "replace")
