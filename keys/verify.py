"""Checks a package's whole-file signature as recovery does, then explains a refusal.

A package is accepted in one place only: when a trusted key verifies the signature over the digest
that this key is trusted for. Everything else here words the refusal.
"""

import hashlib
from collections.abc import Iterable

from keys import errors
from keys.footer import read_footer
from keys.pkcs7 import SignatureBlock, parse_block
from keys.public_key import DIGEST_NAMES, TrustedKey
from keys.source import Progress, ReadableAt
from keys.streaming import feed

_ANDROID_WORDING = "failed to verify whole-file signature"
_KEYS_LISTED = 8


def verify_package(
    source: ReadableAt, trusted: Iterable[TrustedKey], progress: Progress | None = None
) -> TrustedKey:
    """Returns the trusted key that signed the package, or raises a SignatureError."""
    keys = list(dict.fromkeys(trusted))
    if not keys:
        raise errors.EmptyTrustStoreError(
            "no key is trusted, so no package verifies (Failed to load keys): the trust store is "
            "empty. Give a certificate with --key; in an otacerts.zip its name must end in x509.pem"
        )
    footer = read_footer(source)
    block = parse_block(footer.block)
    # Ruling keys out first spares a second hash when the store has keys of both digests.
    candidates = [key for key in keys if key.may_have_made(block.signature)]
    algorithms = {key.digest for key in candidates} | ({block.digest} if block.digest else set())
    hashers = {algorithm: hashlib.new(algorithm) for algorithm in algorithms}
    if hashers:
        feed(source, footer.signed_size, [one.update for one in hashers.values()], progress)
    digests = {algorithm: hasher.digest() for algorithm, hasher in hashers.items()}
    for key in candidates:
        if key.verifies(block.signature, digests[key.digest], key.digest):
            return key
    raise _explain(block, digests, keys)


def read_signer(source: ReadableAt) -> TrustedKey | None:
    """Returns the key that the package claims to be signed by. Nothing is verified.

    None if the signature comes with no certificate; a SignatureError if there is no signature.
    """
    return parse_block(read_footer(source).block).signer


def _explain(
    block: SignatureBlock, digests: dict[str, bytes], trusted: list[TrustedKey]
) -> errors.SignatureError:
    used = block.digest
    if used is None:
        return errors.MalformedSignatureError(
            "the package is signed with a digest other than SHA-256 or SHA-1, which phones lack "
            f"({_ANDROID_WORDING}). Sign it again with `ota sign`"
        )
    for key in trusted:
        if key.verifies(block.signature, digests[used], used):
            return _wrong_digest(key, used)
    signer = block.signer or next(
        (key for key in trusted if key.is_rsa and key.may_have_made(block.signature)), None
    )
    if signer and not signer.verifies(block.signature, digests[used], used):
        return _tampered(signer, trusted)
    return _untrusted(signer, trusted)


def _wrong_digest(key: TrustedKey, used: str) -> errors.SignatureError:
    return errors.WrongDigestError(
        f"the package is signed with {DIGEST_NAMES[used]} by a key that is trusted only with "
        f"{DIGEST_NAMES[key.digest]} ({_ANDROID_WORDING}): the trusted certificate fixes the "
        f"digest. Sign it again with that certificate\n  trusted:   {key}"
    )


def _tampered(signer: TrustedKey, trusted: list[TrustedKey]) -> errors.SignatureError:
    known = signer.fingerprint in {key.fingerprint for key in trusted}
    return errors.TamperedError(
        f"the package was changed after it was signed ({_ANDROID_WORDING}): it is corrupt, or "
        "was tampered with. Download it again, or sign it again if the change is yours\n"
        f"  signed by: {signer}" + ("" if known else "\n  That key is not trusted either")
    )


def _untrusted(signer: TrustedKey | None, trusted: list[TrustedKey]) -> errors.SignatureError:
    lines = [
        f"the package is signed by an untrusted key ({_ANDROID_WORDING}). Sign it with a trusted "
        "key, or trust the signer's certificate if you know where it comes from",
        f"  signed by: {signer or 'unknown: no certificate tells this from a changed package'}",
        *(f"  trusted:   {key}" for key in trusted[:_KEYS_LISTED]),
    ]
    if len(trusted) > _KEYS_LISTED:
        lines.append(f"  and {len(trusted) - _KEYS_LISTED} more")
    return errors.UntrustedError("\n".join(lines))
