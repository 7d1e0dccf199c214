"""A payload's two signatures. Each is a protobuf that lists signatures of one SHA-256 digest.

Their sizes are among the signed bytes, so an ECDSA signature is padded to a fixed length.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from updater.base.protobuf import parse
from updater.errors import PackageError
from updater.package.payload.container import PayloadMetadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import Signatures

if TYPE_CHECKING:
    from keys.public_key import TrustedKey
    from keys.signing import SigningKey

MAX_SIGNATURES = 16


def signatures_size(key: "SigningKey") -> int:
    """Returns the length of what `sign` returns, whatever the digest."""
    return len(_encode(bytes(key.signature_size), key.signature_size))


def sign(key: "SigningKey", digest: bytes) -> bytes:
    return _encode(key.sign_digest(digest), key.signature_size)


def verify_metadata(metadata: PayloadMetadata, keys: Sequence["TrustedKey"]) -> "TrustedKey":
    """Returns the key that signed the header and the manifest."""
    if not metadata.signature:
        raise PayloadError(
            ErrorCode.kDownloadMetadataSignatureMissingError,
            "the payload is not signed (Missing mandatory metadata signature). "
            "Build it with a key that the device trusts",
        )
    if not keys:
        raise PayloadError(
            ErrorCode.kDownloadMetadataSignatureVerificationError,
            "the payload's signature cannot be checked, because no key is trusted. "
            "Make the device with `recovery init --key NAME.x509.pem`",
        )
    if key := _signer(metadata.signature, metadata.sha256, keys):
        return key
    trusted = "".join(f"\n  trusted: {key}" for key in keys)
    raise PayloadError(
        ErrorCode.kDownloadMetadataSignatureMismatch,
        "the payload's metadata signature does not verify (Manifest hash verification failed): "
        f"another key signed it, or its manifest was changed{trusted}",
    )


def verify_payload_signature(blob: bytes, digest: bytes, keys: Sequence["TrustedKey"]) -> None:
    """`digest` is of the metadata and the data."""
    if not _signer(blob, digest, keys):
        raise PayloadError(
            ErrorCode.kDownloadPayloadPubKeyVerificationError,
            "the payload signature does not verify (Public key verification failed): the payload "
            "was changed after it was signed. Download it again",
        )


def _encode(signature: bytes, padded_size: int) -> bytes:
    entry = {"data": signature.ljust(padded_size, b"\0"), "unpadded_signature_size": len(signature)}
    return bytes(Signatures(signatures=[entry]).SerializeToString())


def _signer(blob: bytes, digest: bytes, keys: Sequence["TrustedKey"]) -> "TrustedKey | None":
    try:
        entries = parse(Signatures, blob, "the signature").signatures[:MAX_SIGNATURES]
    except PackageError:
        return None
    for entry in entries:
        size = entry.unpadded_signature_size or len(entry.data)
        for key in keys:
            if size <= len(entry.data) and key.verifies(entry.data[:size], digest):
                return key
    return None
