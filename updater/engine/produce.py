"""The bytes that one operation makes, from its data and its source. Nothing is written here."""

import hashlib
from collections.abc import Callable, Iterable, Iterator

from updater.base.block_device import BlockDevice, ExtentDevice
from updater.base.sizes import MIB
from updater.engine.operations import (
    BSDIFFS,
    ERASURES,
    LZ4DIFFS,
    PATCHES,
    InstallStep,
    read_extents,
)
from updater.errors import PatchError
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import OperationType
from updater.patch import decompress

MAX_HELD_SIZE = 32 * MIB  # an operation that needs more is streamed, or else runs alone

# A patch holds its source, its target and their expanded forms at once.
_BSDIFF_COPIES, _OTHER_PATCH_COPIES = 2, 6


class SourceMismatchError(PayloadError):
    """The old partition is not the one that the payload was made from."""

    def __init__(self, operation: InstallStep, found: bytes) -> None:
        super().__init__(
            ErrorCode.kDownloadStateInitializationError,
            f"{operation.partition} has unexpected contents in blocks "
            f"{operation.blocks(operation.source)}, the source of operation {operation.number}: "
            f"their SHA-256 is {found.hex()}, and should be {operation.source_sha256.hex()}",
        )


def memory_needed(operation: InstallStep) -> int:
    """Returns the bytes that an operation's data and all of its output take."""
    if operation.type in PATCHES:
        copies = _BSDIFF_COPIES if operation.type in BSDIFFS else _OTHER_PATCH_COPIES
        return operation.data_length + copies * (operation.source_size + operation.target_size)
    return operation.data_length + (0 if operation.type in ERASURES else operation.target_size)


def produce(
    operation: InstallStep, data: Iterable[bytes], source: BlockDevice | None
) -> Iterator[bytes]:
    """Chunks that fill the operation's target exactly. Not for ZERO and DISCARD."""
    missing = operation.target_size
    try:
        for chunk in _output(operation, data, source):
            missing -= len(chunk)
            if missing < 0:
                raise PatchError(f"it makes more than the {operation.target_size} bytes it may")
            yield chunk
    except PatchError as error:
        raise operation.failure(f"{error}. The payload was built wrongly") from None
    if missing >= operation.block_size:
        made = operation.target_size - missing
        raise operation.failure(f"it makes {made} bytes, and must fill {operation.target_size}")
    if missing:
        yield bytes(missing)


def check_data(operation: InstallStep, digest: bytes) -> None:
    if operation.data_sha256 and digest != operation.data_sha256:
        raise operation.failure(
            f"Hash verification failed: the SHA-256 of its {operation.data_length} bytes at data "
            f"offset {operation.data_offset} is {digest.hex()}, and should be "
            f"{operation.data_sha256.hex()}. The payload is damaged; download it again",
            ErrorCode.kDownloadOperationHashMismatch,
        )


def checked_source(operation: InstallStep, source: BlockDevice) -> Iterator[bytes]:
    """Yields the source's bytes, and then raises SourceMismatchError if they were wrong."""
    if not operation.source_sha256:
        yield from read_extents(source, operation.source)
        return
    digest = hashlib.sha256()
    for chunk in read_extents(source, operation.source):
        digest.update(chunk)
        yield chunk
    if digest.digest() != operation.source_sha256:
        raise SourceMismatchError(operation, digest.digest())


def check_source(operation: InstallStep, source: BlockDevice) -> None:
    if operation.source_sha256:
        for _ in checked_source(operation, source):
            pass


def _output(
    operation: InstallStep, data: Iterable[bytes], source: BlockDevice | None
) -> Iterable[bytes]:
    match operation.type:
        case OperationType.REPLACE:
            return data
        case OperationType.REPLACE_XZ:
            return decompress.decompress_xz(data, operation.target_size)
        case OperationType.REPLACE_BZ:
            return decompress.decompress_bzip2(data)
        case OperationType.REPLACE_ZSTD:
            return decompress.decompress_zstd(data)
    assert source is not None  # validation has seen to that
    if operation.type == OperationType.SOURCE_COPY:
        return checked_source(operation, source)
    patch = b"".join(data)
    if operation.type in BSDIFFS and memory_needed(operation) > MAX_HELD_SIZE:
        from updater.patch.bsdiff_stream import stream_bsdiff

        check_source(operation, source)
        joined = ExtentDevice(source.name, source, operation.source)
        return stream_bsdiff(joined.read, joined.size, patch, operation.target_size)
    old = b"".join(checked_source(operation, source))
    return [patcher(operation.type)(old, patch, operation.target_size)]


def patcher(kind: int) -> Callable[[bytes, bytes, int], bytes]:
    if kind in BSDIFFS:
        from updater.patch.bsdiff import apply_bsdiff

        return apply_bsdiff
    if kind in LZ4DIFFS:
        from updater.patch.lz4diff import apply_lz4diff

        return apply_lz4diff
    if kind == OperationType.PUFFDIFF:
        from updater.patch.puffdiff import apply_puffdiff

        return apply_puffdiff
    from updater.patch.zucchini import apply_zucchini

    return apply_zucchini
