"""Why a key or a signature is refused."""

from typing import ClassVar


class KeysError(Exception):
    """This is the base of every failure this package reports on purpose."""


class KeyFileError(KeysError):
    """A key, certificate or trust store is unreadable, or of a kind that phones refuse."""


class PasswordError(KeyFileError):
    """A private key is encrypted, and the password is missing or wrong."""


class SigningError(KeysError):
    """A file cannot be signed."""


class SignatureError(KeysError):
    """A package does not verify. `reason` is stable, for programs to act on."""

    reason: ClassVar[str]


class UnsignedError(SignatureError):
    reason = "unsigned"


class JarSignedError(UnsignedError):
    """The zip is signed entry by entry, as an app is, and recovery does not check that."""

    reason = "jar-only"


class TruncatedError(SignatureError):
    reason = "truncated"


class TamperedError(SignatureError):
    reason = "tampered"


class UntrustedError(SignatureError):
    reason = "untrusted"


class WrongDigestError(UntrustedError):
    """A trusted key signed it, but with another digest than the one it is trusted for."""

    reason = "wrong-digest"


class MalformedSignatureError(SignatureError):
    reason = "malformed"


class EmptyTrustStoreError(SignatureError):
    reason = "empty-trust-store"
