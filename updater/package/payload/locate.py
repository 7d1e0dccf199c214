"""Finding a payload: a file of its own, a range of a file, or payload.bin in an OTA zip."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from updater.base.sizes import KIB
from updater.base.source import ReadableAt, Window
from updater.base.textfile import decode_lines
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.kind import FileKind, file_kind
from updater.package.layout import PAYLOAD, layout_problem
from updater.package.metadata import PackageMetadata, read_metadata
from updater.package.payload.container import PayloadMetadata, read_data
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import PROPERTIES_ENTRY, parse_headers
from updater.package.remote import is_remote

MAX_PROPERTIES_SIZE = 64 * KIB

_UNBOUNDED = 2**63 - 1


@dataclass(frozen=True)
class FoundPayload:
    source: ReadableAt
    size: int | None = None  # if a zip or the caller has said
    headers: Mapping[str, str] = field(default_factory=dict)  # from payload_properties.txt
    package: PackageMetadata = field(default_factory=PackageMetadata)
    # If the zip has not been verified: does that, and gives as much of `package` as then holds.
    verify_package: Callable[[], PackageMetadata] | None = None

    def check_length(self, metadata: PayloadMetadata) -> None:
        """Finds a file that was cut short before any work is done. A server is not asked."""
        if self.size not in (None, metadata.payload_size):
            raise PayloadError(
                ErrorCode.kPayloadSizeMismatchError,
                f"the payload has {self.size} bytes, and should have {metadata.payload_size} by "
                "its manifest. Check --size, or download it again",
            )
        if not is_remote(self.source):
            read_data(self.source, metadata, metadata.payload_size - metadata.data_start - 1, 1)


def find_payload(source: ReadableAt, name: str, offset: int = 0, size: int = 0) -> FoundPayload:
    """With neither offset nor size, a zip is looked into."""
    if not offset and not size and file_kind(source.read(0, 4)) is FileKind.ZIP:
        return payload_in_zip(Archive(source, name))
    return FoundPayload(Window(source, offset, size or _UNBOUNDED - offset), size or None)


def payload_in_zip(archive: Archive) -> FoundPayload:
    if PAYLOAD not in archive:
        raise PackageError(
            layout_problem(archive.name, archive.entries)
            or f"{archive.name} has no {PAYLOAD}, so it is no A/B update. "
            "Install it with `recovery install`"
        )
    payload, headers = archive.window(PAYLOAD), {}
    if PROPERTIES_ENTRY in archive:
        headers = parse_headers(decode_lines(archive.read(PROPERTIES_ENTRY, MAX_PROPERTIES_SIZE)))
    return FoundPayload(payload, payload.size, headers, read_metadata(archive))


def offset_advice(source: ReadableAt, name: str) -> str | None:
    """Says where a zip's payload is, or why no offset into it would do."""
    try:
        archive = Archive(source, name)
    except PackageError:
        return None
    try:
        size = payload_in_zip(archive).size
    except PackageError as error:
        return str(error)
    return f"{PAYLOAD} is at --offset={archive.entry(PAYLOAD).data_offset} --size={size} in {name}"
