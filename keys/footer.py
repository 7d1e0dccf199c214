"""Where the whole-file signature sits: in the zip comment, found from the last six bytes.

    entries, directory, end record | comment size | text, signature block, footer
    <----------- signed ---------->

The footer holds the block's distance from the end of the file, ff ff, and the comment size again.
"""

import re
from contextlib import suppress
from struct import Struct
from typing import NamedTuple

from keys import errors
from keys.source import ReadableAt
from keys.zip_end import (
    END,
    END_MARKER,
    AppendedBytesError,
    CutOffError,
    ZipEnd,
    ZipError,
    find_zip_end,
    locate_directory,
    read_tail,
)

FOOTER = Struct("<H2sH")
COMMENT_SIZE = Struct("<H")
_FOOTER_MARK = b"\xff\xff"

_SIGNED_DATA_OID = bytes.fromhex("06092a864886f70d010702")
_JAR_SIGNATURE = re.compile(rb"META-INF/[\w.-]{1,64}\.(?:RSA|DSA|EC)")
_APK_SIGNATURE = b"APK Sig Block 42"


class Footer(NamedTuple):
    signed_size: int
    block: bytes


def build_comment(text: bytes, block: bytes) -> bytes:
    """Returns what follows the signed bytes: the comment's size, then the comment."""
    start = len(block) + FOOTER.size
    size = len(text) + start
    return COMMENT_SIZE.pack(size) + text + block + FOOTER.pack(start, _FOOTER_MARK, size)


def has_second_marker(end: bytes) -> bool:
    """A zip reader would take a later marker, which is not signed, for the end record."""
    return END_MARKER in end[len(END_MARKER) :]


def read_footer(source: ReadableAt) -> Footer:
    tail = read_tail(source)
    start, mark, comment_size = FOOTER.unpack(tail[-FOOTER.size :].rjust(FOOTER.size))
    if mark != _FOOTER_MARK:
        raise _explain_missing_footer(source, tail)
    end = tail[-END.size - comment_size :]
    if problem := _footer_problem(end, start, comment_size):
        # A file with no signature, or one that was cut inside it, may end so by chance.
        cause = _explain_missing_footer(source, tail)
        marker, *_, recorded = END.unpack_from(end.ljust(END.size))
        finds_record = marker == END_MARKER or recorded == comment_size
        is_cut = isinstance(cause, errors.TruncatedError) and not finds_record
        raise cause if is_cut or _SIGNED_DATA_OID not in tail else _malformed(problem)
    return Footer(source.size - comment_size - COMMENT_SIZE.size, end[-start : -FOOTER.size])


def _footer_problem(end: bytes, start: int, comment_size: int) -> str | None:
    """Says what is wrong with the footer, in Android's words."""
    if start > comment_size:
        return f"signature start: {start} is larger than comment size: {comment_size}"
    if start <= FOOTER.size:
        return "Signature start is in the footer"
    if len(end) != END.size + comment_size or not end.startswith(END_MARKER):
        return "signature length doesn't match EOCD marker"
    if has_second_marker(end):
        return "EOCD marker occurs after start of EOCD"
    # A phone's verifier skips this field, and its zip reader then refuses the package.
    if (recorded := END.unpack_from(end)[-1]) != comment_size:
        return f"comment size is {recorded} in the EOCD and {comment_size} in the footer"
    return None


def _malformed(problem: str) -> errors.SignatureError:
    return errors.MalformedSignatureError(
        f"the package's signature is malformed ({problem}): the end of the file is damaged or "
        "was tampered with. Download it again"
    )


def _explain_missing_footer(source: ReadableAt, tail: bytes) -> errors.SignatureError:
    try:
        end = find_zip_end(source)
    except ZipError as error:
        message = f"the package {error} (footer is wrong)"
        if isinstance(error, CutOffError) or not source.size:
            return errors.TruncatedError(message)
        if isinstance(error, AppendedBytesError) and _SIGNED_DATA_OID in tail:
            return errors.TamperedError(f"{message}. It was tampered with after it was signed")
        return errors.MalformedSignatureError(message)
    if _SIGNED_DATA_OID in end.comment:
        return _malformed("footer is wrong")
    if _is_signed_as_app(source, end):
        return errors.JarSignedError(
            "the package is not signed for recovery (footer is wrong): it has only a JAR or APK "
            "signature. It was signed as an app is, or zipped again after signing. "
            "Sign it with `ota sign`, or with `signapk -w`"
        )
    return errors.UnsignedError(
        "the package is not signed (footer is wrong): it is a whole zip, but unsigned. "
        "Sign it with `ota sign`"
    )


def _is_signed_as_app(source: ReadableAt, end: ZipEnd) -> bool:
    with suppress(ZipError):
        directory = locate_directory(source, end)
        start = max(0, directory.offset - len(_APK_SIGNATURE))
        data = source.read(start, directory.size + len(_APK_SIGNATURE))
        return data.startswith(_APK_SIGNATURE) or bool(_JAR_SIGNATURE.search(data))
    return False
