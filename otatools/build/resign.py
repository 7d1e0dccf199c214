"""Signs an existing A/B package with another key, and swaps images of it on the way.

The operations' data is copied as it is, and checked against its hashes, so that a damaged
download never gets a good signature.
"""

import hashlib
import posixpath
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from edify.text import to_text
from keys.signing import SigningKey
from otatools.build.build import CERTIFICATE_ENTRY, signed_zip
from otatools.build.errors import BuildError
from otatools.build.image import Image
from otatools.build.metadata import rewrite_metadata
from otatools.build.operations import full_operations
from otatools.build.payload_writer import fill_info, fill_operation, write_payload
from otatools.build.scratch import Scratch, Spool, Spooled
from otatools.build.stages import Stage, watched
from updater.base.sizes import MIB, format_size
from updater.base.source import FileSource, ReadableAt, read_chunks
from updater.base.textfile import decode_lines
from updater.block.ranges import BLOCK_SIZE
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.kind import is_ab
from updater.package.layout import PAYLOAD
from updater.package.metadata import METADATA_ENTRY, PROTOBUF_ENTRY, read_metadata
from updater.package.payload.container import read_payload_metadata
from updater.package.payload.headers import PROPERTIES_ENTRY, Headers, parse_headers
from updater.package.payload.locate import MAX_PROPERTIES_SIZE
from updater.package.payload.manifest import Manifest, PartitionUpdate, is_incremental
from updater.package.property_files import PAYLOAD_METADATA
from updater.package.zip_writer import ZipWriter

_SECONDARY = "secondary/"  # a payload for the other slot
_CARE_MAPS = "care_map.pb", "care_map.txt"
_JAR_SIGNATURE = ".MF", ".SF", ".RSA", ".EC", ".DSA"
_MADE_BY_THE_DEVICE = (
    *("hash_tree_data_extent", "hash_tree_extent", "hash_tree_algorithm", "hash_tree_salt"),
    *("fec_data_extent", "fec_extent", "fec_roots"),
)
_COW_OVERHEAD_PER_BLOCK, _COW_HEADER_ROOM = 64, 4 * MIB


class _Blob(NamedTuple):
    """This is an operation's data: in the old payload, or made for a replaced image."""

    partition: str
    is_new: bool
    place: Spooled
    sha256: bytes


def resign_package(
    archive: Archive, key: SigningKey, output: Path, images: Mapping[str, Path], stage: Stage
) -> list[str]:
    """`images` has the new image of a partition, raw or sparse, by name. Returns warnings."""
    if not is_ab(archive, read_metadata(archive)):
        raise BuildError(f"{archive.name} is no A/B update, so sign it without --payload")
    warnings: list[str] = []
    with Scratch(output, stage) as scratch, signed_zip(scratch, key) as writer:
        head = _resign_payload(archive, "", writer, key, images, scratch, warnings)
        if _SECONDARY + PAYLOAD in archive:
            _resign_payload(archive, _SECONDARY, writer, key, {}, scratch, warnings)
        for name in archive.entries:
            if name in _CARE_MAPS and _names_any(archive, name, images):
                warnings.append(f"{name} is left out, as it lists the blocks of a replaced image")
            elif name not in writer.entries and not _is_made_again(name):
                _copy_entry(archive, name, writer)
        places = {name: (one.data_offset, one.size) for name, one in writer.entries.items()}
        rewrite_metadata(archive, writer, {PAYLOAD_METADATA: head, **places})
    return warnings


def _resign_payload(
    archive: Archive,
    folder: str,
    writer: ZipWriter,
    key: SigningKey,
    images: Mapping[str, Path],
    scratch: Scratch,
    warnings: list[str],
) -> tuple[int, int]:
    name, entry = folder + PAYLOAD, archive.entry(folder + PAYLOAD)
    payload: ReadableAt = (
        archive.window(name)
        if entry.is_stored
        else scratch.unpack(name, archive.chunks(name), entry.size)
    )
    properties = {}
    if folder + PROPERTIES_ENTRY in archive:
        text = archive.read(folder + PROPERTIES_ENTRY, MAX_PROPERTIES_SIZE)
        properties = parse_headers(decode_lines(text))
    old = read_payload_metadata(payload)
    Headers.of(properties).check_metadata(old)
    manifest, spool, stage = old.manifest, Spool(scratch), scratch.stage
    opened = {one: scratch.enter_context(FileSource.open(path)) for one, path in images.items()}
    new = {one: Image(str(images[one]), file) for one, file in opened.items()}
    for partition in _replaced(manifest, new):
        warnings += _replace(manifest, partition, new[partition.partition_name], spool, stage)
    blobs, size = [], 0
    for partition in manifest.partitions:
        owner = partition.partition_name
        for one in filter(lambda one: one.data_length, partition.operations):
            place = Spooled(one.data_offset, one.data_length)
            blobs.append(_Blob(owner, owner in new, place, one.data_sha256_hash))
            one.data_offset, size = size, size + one.data_length
    if sum(blob.place.size for blob in blobs if not blob.is_new) > payload.size - old.data_start:
        raise PackageError(f"{name} is truncated: its operations need more data than it has")
    data = watched(stage, f"Writing {name}", _data(blobs, payload, old.data_start, spool), size)
    return write_payload(writer, manifest, data, size, key, properties, folder)


def _data(blobs: list[_Blob], payload: ReadableAt, start: int, spool: Spool) -> Iterator[bytes]:
    for blob in blobs:
        if blob.is_new:
            yield from spool.chunks([blob.place])
            continue
        digest = hashlib.sha256()
        for chunk in read_chunks(payload, start + blob.place.offset, blob.place.size):
            digest.update(chunk)
            yield chunk
        if blob.sha256 not in (b"", digest.digest()):
            raise PackageError(
                f"the payload's data for {blob.partition} does not have the hash that its "
                "manifest states. Download the package again"
            )


def _replaced(manifest: Manifest, images: Mapping[str, Image]) -> list[PartitionUpdate]:
    """Raises unless the payload can take these images."""
    sizes = {one.partition_name: one.new_partition_info.size for one in manifest.partitions}
    if unknown := [name for name in images if name not in sizes]:
        raise BuildError(f"the payload has no partition {unknown[0]}; it has {', '.join(sizes)}")
    if images and is_incremental(manifest):
        raise BuildError("the package is incremental, and --replace needs a full one")
    if images and manifest.block_size != BLOCK_SIZE:
        raise BuildError(f"the payload has blocks of {manifest.block_size} bytes, not {BLOCK_SIZE}")
    if empty := [image.name for image in images.values() if not image.size]:
        raise BuildError(f"{empty[0]} is empty")
    sizes |= {name: image.padded_size for name, image in images.items()}
    for group in manifest.dynamic_partition_metadata.groups:
        needed = sum(sizes.get(name, 0) for name in group.partition_names)
        if 0 < group.size < needed and images.keys() & set(group.partition_names):
            raise BuildError(
                f"the partitions of the group {group.name} would take {needed} bytes, and it "
                f"holds {group.size}: {format_size(needed - group.size)} too many"
            )
    return [one for one in manifest.partitions if one.partition_name in images]


def _replace(
    manifest: Manifest, partition: PartitionUpdate, image: Image, spool: Spool, stage: Stage
) -> list[str]:
    name, info = partition.partition_name, partition.new_partition_info
    groups, old_size = manifest.dynamic_partition_metadata.groups, info.size
    for field in "operations", "merge_operations", "new_partition_signature", *_MADE_BY_THE_DEVICE:
        partition.ClearField(field)
    for operation in full_operations(stage, name, image, has_branch_filters=False):
        fill_operation(partition.operations.add(), operation, spool)
    fill_info(info, image, stage, name)
    # A snapshot gets no more room than is estimated, so these hold even if nothing compresses.
    blocks = image.whole.blocks
    if partition.HasField("estimate_cow_size"):
        partition.estimate_cow_size = (
            info.size + blocks * _COW_OVERHEAD_PER_BLOCK + _COW_HEADER_ROOM
        )
    if partition.HasField("estimate_op_count_max"):
        partition.estimate_op_count_max = max(partition.estimate_op_count_max, blocks)
    if info.size > old_size and not any(name in group.partition_names for group in groups):
        return [
            f"{image.name} has {info.size} bytes, and the image that it replaces had {old_size}: "
            f"check that the partition {name} holds it"
        ]
    return []


def _names_any(archive: Archive, care_map: str, images: Mapping[str, Path]) -> bool:
    data = archive.read(care_map, 16 * MIB) if images else b""
    return any(name.encode() in data for name in images)


def _is_made_again(name: str) -> bool:
    is_jar = posixpath.dirname(name) == "META-INF" and name.endswith(_JAR_SIGNATURE)
    return is_jar or name in (METADATA_ENTRY, PROTOBUF_ENTRY, CERTIFICATE_ENTRY)


def _copy_entry(archive: Archive, name: str, writer: ZipWriter) -> None:
    entry = archive.entry(name)
    if entry.is_dir:
        writer.add_directory(name)
    elif entry.is_symlink:
        writer.add_symlink(name, to_text(archive.read(name, MIB)))
    else:
        is_streamed = "/" not in name  # a client may fetch these by their offsets
        mode = entry.unix_mode & 0o777 or 0o644
        writer.add(name, archive.chunks(name), stored=entry.is_stored or is_streamed, mode=mode)
