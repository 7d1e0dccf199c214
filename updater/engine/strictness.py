"""What this engine applies and a phone's refuses. Each gets a warning with the phone's code."""

from collections.abc import Iterator

from updater.package.payload.errors import ErrorCode
from updater.package.payload.headers import PROPERTIES_ENTRY, Headers
from updater.package.payload.manifest import Manifest

_XZ_CHECK_AT = 7  # in a stream's header
_XZ_CHECKS_A_PHONE_LACKS = {0x04: "CRC64", 0x0A: "SHA-256"}


def refusal(code: ErrorCode, cause: str) -> str:
    return f"a phone would refuse this with {code.label}: {cause}"


def missing_headers(headers: Headers) -> Iterator[str]:
    advice = f"Pass the lines of {PROPERTIES_ENTRY}"
    if headers.metadata_size is None:
        code = ErrorCode.kDownloadInvalidMetadataSize
        yield refusal(code, f"an official build needs the header METADATA_SIZE. {advice}")
    elif headers.file_hash is None:
        code = ErrorCode.kPayloadHashMismatchError
        yield refusal(code, f"it needs the header FILE_HASH. {advice}")


def partial_without_snapshots(manifest: Manifest, has_virtual_ab: bool) -> Iterator[str]:
    """This applies only to a device with dynamic partitions."""
    lacking = "" if has_virtual_ab else "this device"
    if not manifest.dynamic_partition_metadata.snapshot_enabled:
        lacking = lacking or "the payload's build"
    if manifest.partial_update and lacking:
        cause = f"a partial update needs Virtual A/B, which {lacking} lacks"
        yield refusal(ErrorCode.kInstallDeviceOpenError, cause)


def unsupported_xz_check(stream_start: bytes) -> str | None:
    check = stream_start[_XZ_CHECK_AT : _XZ_CHECK_AT + 1]
    if name := _XZ_CHECKS_A_PHONE_LACKS.get(int.from_bytes(check)):
        cause = f"its xz data has a {name} check. Compress it with --check=none or crc32"
        return refusal(ErrorCode.kDownloadOperationExecutionError, cause)
    return None
