"""A public key with the one digest that it is trusted for. No I/O happens here."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, padding, rsa, utils

from keys.certificate import Certificate
from keys.errors import KeyFileError

PublicKey = rsa.RSAPublicKey | ec.EllipticCurvePublicKey

HASHES: dict[str, hashes.HashAlgorithm] = {"sha1": hashes.SHA1(), "sha256": hashes.SHA256()}
DIGEST_NAMES = {"sha1": "SHA-1", "sha256": "SHA-256"}

# A certificate's own signature algorithm picks the digest. MD5 ones stand for SHA-1.
_DIGEST_OF_CERTIFICATE = {
    "1.2.840.113549.1.1.4": "sha1",
    "1.3.14.3.2.3": "sha1",
    "1.2.840.113549.1.1.5": "sha1",
    "1.3.14.3.2.29": "sha1",
    "1.2.840.113549.1.1.11": "sha256",
    "1.2.840.10045.4.3.2": "sha256",
}
_REFUSED_ALGORITHMS = {
    "1.2.840.113549.1.1.10": "RSA-PSS",
    "1.2.840.113549.1.1.12": "SHA-384",
    "1.2.840.113549.1.1.13": "SHA-512",
    "1.2.840.10045.4.1": "ECDSA and SHA-1",
    "1.2.840.10045.4.3.3": "SHA-384",
    "1.2.840.10045.4.3.4": "SHA-512",
}
_MAKE_ANOTHER = "Make a key that phones accept with `ota keygen`"


@dataclass(frozen=True, eq=False)
class TrustedKey:
    """Two are equal when they verify the same packages, whichever files they came from."""

    public_key: PublicKey
    digest: str  # "sha1" or "sha256"
    certificate: Certificate | None = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, TrustedKey):
            return NotImplemented
        return (self.fingerprint, self.digest) == (other.fingerprint, other.digest)

    def __hash__(self) -> int:
        return hash((self.fingerprint, self.digest))

    def __str__(self) -> str:
        return f"{self.description}, fingerprint {self.fingerprint}"

    @cached_property
    def fingerprint(self) -> str:
        """Returns the SHA-256 of the key in DER, whichever kind of file it came from."""
        der = self.public_key.public_bytes(
            serialization.Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo
        )
        return hashlib.sha256(der).hexdigest()

    @property
    def is_rsa(self) -> bool:
        return isinstance(self.public_key, rsa.RSAPublicKey)

    @property
    def algorithm(self) -> str:
        return f"{'RSA-' if self.is_rsa else 'ECDSA P-'}{self.public_key.key_size}"

    @property
    def subject(self) -> str | None:
        return self.certificate.subject if self.certificate else None

    @property
    def description(self) -> str:
        kind = f"{self.algorithm} with {DIGEST_NAMES[self.digest]}"
        return f"{self.subject} ({kind})" if self.subject else kind

    def as_json(self) -> dict[str, str | None]:
        certificate = hashlib.sha256(self.certificate.der).hexdigest() if self.certificate else None
        return {
            "subject": self.subject,
            "algorithm": self.algorithm,
            "digest": self.digest,
            "fingerprint": self.fingerprint,
            "certificate_fingerprint": certificate,
        }

    def verifies(self, signature: bytes, digest: bytes, algorithm: str = "sha256") -> bool:
        """Tells whether this key signed `digest`, which `algorithm` made.

        That need not be `self.digest`: A/B payloads use SHA-256 whatever the certificate says.
        """
        prehashed = utils.Prehashed(HASHES[algorithm])
        try:
            if isinstance(self.public_key, rsa.RSAPublicKey):
                self.public_key.verify(signature, digest, padding.PKCS1v15(), prehashed)
            else:
                self.public_key.verify(signature, digest, ec.ECDSA(prehashed))
        except (InvalidSignature, ValueError):
            return False
        return True

    def may_have_made(self, signature: bytes) -> bool:
        """Returns False if no content fits `signature`. For RSA, True means that some does."""
        try:
            if isinstance(self.public_key, rsa.RSAPublicKey):
                scheme = padding.PKCS1v15(), HASHES[self.digest]
                self.public_key.recover_data_from_signature(signature, *scheme)
            else:
                utils.decode_dss_signature(signature)
        except (InvalidSignature, ValueError):
            return False
        return True


def load_public_key(der: bytes) -> PublicKey:
    try:
        key = serialization.load_der_public_key(der)
    except (ValueError, UnsupportedAlgorithm) as error:
        raise KeyFileError("its public key is damaged, or of an unknown type") from error
    if not isinstance(key, PublicKey):
        kind = type(key).__name__.removesuffix("PublicKey")
        raise KeyFileError(f"its key is {kind}, and phones take RSA or ECDSA. {_MAKE_ANOTHER}")
    return key


def key_of_certificate(certificate: Certificate) -> TrustedKey:
    """Returns the key as a phone would load it, if a phone would."""
    key = load_public_key(certificate.public_key_der)
    oid = certificate.signature_oid
    if oid not in _DIGEST_OF_CERTIFICATE:
        raise KeyFileError(
            f"its certificate is signed with {_REFUSED_ALGORITHMS.get(oid, oid)}, and phones take "
            f"SHA-256 or SHA-1 (Unrecognized signature nid). {_MAKE_ANOTHER}"
        )
    return accepted_key(key, _DIGEST_OF_CERTIFICATE[oid], certificate)


def accepted_key(key: PublicKey, digest: str, certificate: Certificate | None = None) -> TrustedKey:
    if problem := _why_phones_refuse(key, digest):
        raise KeyFileError(f"{problem}. {_MAKE_ANOTHER}")
    return TrustedKey(key, digest, certificate)


def _why_phones_refuse(key: PublicKey, digest: str) -> str | None:
    if isinstance(key, ec.EllipticCurvePublicKey):
        if not isinstance(key.curve, ec.SECP256R1):  # BoringSSL has no other of 256 bits
            return f"its key is on the curve {key.curve.name}, and phones take only P-256"
        return None if digest == "sha256" else "phones take ECDSA keys only with SHA-256"
    if key.key_size not in (2048, 4096):
        return f"its RSA key has {key.key_size} bits, and phones take 2048 or 4096"
    if (exponent := key.public_numbers().e) not in (3, 65537):
        return f"its RSA exponent is {exponent}, and phones take 3 or 65537"
    return None
