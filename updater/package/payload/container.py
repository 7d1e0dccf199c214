"""The start of a payload: its header, its manifest and the signature over the two."""

import hashlib
import struct
import sys
from bisect import bisect_left
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, islice

from updater.base.protobuf import fields_of, parse
from updater.base.sizes import KIB, MIB, format_size
from updater.base.source import ReadableAt
from updater.errors import PackageError
from updater.package.kind import FileKind, explain
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import Manifest

MAGIC = b"CrAU"
MAJOR_VERSION = 2
MAX_MANIFEST_SIZE = 32 * MIB
MAX_OPERATIONS = 1_000_000  # with the manifest's few other fields
MAX_SIGNATURES_SIZE = 64 * KIB

_HEADER = struct.Struct(">4sQQI")  # magic, major version, sizes of manifest and signature
_PARTITIONS = Manifest.PARTITIONS_FIELD_NUMBER
_NEXT_STEP = {
    FileKind.ZIP: "Pass it with no offset, or give the offset of payload.bin in it",
    **dict.fromkeys((FileKind.UNKNOWN, FileKind.TEXT), "Check the file and the offset"),
}


@dataclass(frozen=True)
class PayloadMetadata:
    signed: bytes  # the header and the manifest
    signature: bytes  # a Signatures message; empty in an unsigned payload

    @property
    def data_start(self) -> int:
        return len(self.signed) + len(self.signature)

    @cached_property
    def sha256(self) -> bytes:
        return hashlib.sha256(self.signed).digest()

    @cached_property
    def manifest(self) -> Manifest:
        """The manifest is parsed on first use, so that the signature can be checked before."""
        encoded = memoryview(self.signed)[_HEADER.size :]
        try:
            _check_count(encoded)
            return parse(Manifest, encoded, "the payload's manifest")
        except PackageError as error:
            raise PayloadError(ErrorCode.kDownloadManifestParseError, str(error)) from None

    @cached_property
    def data_size(self) -> int:
        """Returns the size of the operations' data, which the payload signature follows."""
        if self.manifest.signatures_size:
            return self.manifest.signatures_offset
        operations = (each for part in self.manifest.partitions for each in part.operations)
        return max((each.data_offset + each.data_length for each in operations), default=0)

    @property
    def payload_size(self) -> int:
        return self.data_start + self.data_size + self.manifest.signatures_size


def encode_metadata(manifest: Manifest, signature_size: int) -> bytes:
    """Returns the header and the manifest, for a metadata signature of that many bytes."""
    encoded = manifest.SerializeToString(deterministic=True)
    return _HEADER.pack(MAGIC, MAJOR_VERSION, len(encoded), signature_size) + encoded


def read_payload_metadata(source: ReadableAt, promised_size: int = 0) -> PayloadMetadata:
    """`promised_size`, of the whole payload, tells a broken transfer from a damaged header."""

    def require(present: int, needed: int, what: str) -> None:
        if present < needed:
            raise PayloadError(
                ErrorCode.kDownloadTransferError
                if needed <= promised_size
                else ErrorCode.kDownloadInvalidMetadataSize,
                f"the payload is truncated: it has only {present} bytes, and {what} at byte "
                f"{needed}. Download it again",
            )

    header = source.read(0, _HEADER.size)
    if not header.startswith(MAGIC):
        raise PayloadError(
            ErrorCode.kDownloadInvalidMetadataMagicString,
            f"this is not an A/B payload (invalid delta magic): {explain(source, _NEXT_STEP)}",
        )
    require(len(header), _HEADER.size, "its header ends")
    manifest_size, signature_size = _parse_header(header)
    rest = source.read(_HEADER.size, manifest_size + signature_size)
    end = _HEADER.size + manifest_size + signature_size
    require(_HEADER.size + len(rest), end, "its manifest and signature end")
    return PayloadMetadata(header + memoryview(rest)[:manifest_size], rest[manifest_size:])


def read_data(source: ReadableAt, metadata: PayloadMetadata, offset: int, length: int) -> bytes:
    """`offset` counts from the start of the data, as the manifest's do."""
    start = metadata.data_start + offset
    data = source.read(start, length)
    if len(data) < length:
        present = start + len(data) if data else _size_below(source, start)
        raise PayloadError(
            ErrorCode.kDownloadTransferError,
            f"the payload is truncated: it should have {metadata.payload_size} bytes, and has "
            f"only {present}. Download it again",
        )
    return data


def _size_below(source: ReadableAt, limit: int) -> int:
    """A source need not know its size."""
    return bisect_left(range(min(limit, sys.maxsize)), True, key=lambda at: not source.read(at, 1))


def _check_count(manifest: memoryview) -> None:
    """An operation can take two bytes in the file, and a hundred once it is parsed."""
    if len(manifest) <= 2 * MAX_OPERATIONS:
        return
    fields = chain.from_iterable(
        chain([field], fields_of(field[1]) if field[0] == _PARTITIONS else ())
        for field in fields_of(manifest)
    )
    if next(islice(fields, MAX_OPERATIONS, None), None):
        raise PackageError(
            f"the payload's manifest has more than the limit of {MAX_OPERATIONS} operations"
        )


def _parse_header(header: bytes) -> tuple[int, int]:
    _, version, manifest_size, signature_size = _HEADER.unpack(header)
    if version != MAJOR_VERSION:
        raise PayloadError(
            ErrorCode.kUnsupportedMajorPayloadVersion,
            f"the payload has major version {version}, and Android uses only {MAJOR_VERSION}",
        )
    for what, size, limit in (
        ("manifest", manifest_size, MAX_MANIFEST_SIZE),
        ("metadata signature", signature_size, MAX_SIGNATURES_SIZE),
    ):
        if size > limit:
            raise PayloadError(
                ErrorCode.kDownloadInvalidMetadataSize,
                f"the payload's header is damaged: it claims a {what} of {size} bytes, and the "
                f"limit is {format_size(limit)}. Download it again",
            )
    return manifest_size, signature_size
