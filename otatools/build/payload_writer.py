"""Writes a signed payload.bin and its properties into a zip, for a new package or an old one."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping

from keys.signing import SigningKey
from otatools.build.image import Image, digest_of
from otatools.build.operations import PlannedOperation
from otatools.build.scratch import Spool
from otatools.build.stages import Stage, watched
from updater.block.ranges import Ranges
from updater.package.layout import PAYLOAD
from updater.package.payload.container import encode_metadata
from updater.package.payload.headers import PROPERTIES_ENTRY, format_properties
from updater.package.payload.manifest import Extent, InstallOperation, Manifest, OperationType
from updater.package.payload.signatures import sign, signatures_size
from updater.package.payload.update_metadata_pb2 import PartitionInfo
from updater.package.zip_writer import ZipWriter


def write_payload(
    writer: ZipWriter,
    manifest: Manifest,
    data: Iterable[bytes],
    data_size: int,
    key: SigningKey,
    properties: Mapping[str, str],
    folder: str = "",
) -> tuple[int, int]:
    """Returns the offset and size of what comes before the data.

    The sizes and hashes among `properties` are replaced, and the others follow them.
    """
    manifest.signatures_offset, manifest.signatures_size = data_size, signatures_size(key)
    metadata = encode_metadata(manifest, signatures_size(key))
    file_hash = hashlib.sha256()

    def hashed(chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            file_hash.update(chunk)
            yield chunk

    payload = writer.add(folder + PAYLOAD, hashed(_signed(metadata, data, key)), stored=True)
    metadata_hash = hashlib.sha256(metadata).digest()
    text = format_properties(
        file_hash.digest(), payload.size, metadata_hash, len(metadata), properties
    )
    writer.add(folder + PROPERTIES_ENTRY, text, stored=True)
    return payload.data_offset, len(metadata) + signatures_size(key)


def _signed(metadata: bytes, data: Iterable[bytes], key: SigningKey) -> Iterator[bytes]:
    signed = hashlib.sha256(metadata)
    yield metadata + sign(key, signed.digest())
    for chunk in data:
        signed.update(chunk)
        yield chunk
    yield sign(key, signed.digest())


def fill_operation(message: InstallOperation, operation: PlannedOperation, spool: Spool) -> None:
    message.type = operation.type
    message.dst_extents.extend(_extents(operation.target))
    if operation.data:
        message.data_offset, message.data_length = spool.add(operation.data)
        message.data_sha256_hash = hashlib.sha256(operation.data).digest()
    if operation.source:
        message.src_extents.extend(_extents(operation.source))
        message.src_sha256_hash = operation.source_hash
        if operation.type is OperationType.SOURCE_BSDIFF:
            message.src_length, message.dst_length = operation.source.size, operation.target.size


def fill_info(info: PartitionInfo, image: Image, stage: Stage, name: str) -> None:
    chunks = watched(stage, f"Hashing {name}", image.chunks(image.whole), image.size)
    info.size, info.hash = image.padded_size, digest_of("sha256", chunks)


def _extents(ranges: Ranges) -> list[Extent]:
    return [Extent(start_block=start, num_blocks=end - start) for start, end in ranges]
