"""A/B packages: payload.bin, signed twice, and what a client needs in order to stream it."""

import hashlib
from collections.abc import Iterator

from keys.signing import SigningKey
from otatools.build.errors import BuildError
from otatools.build.image import digest_of
from otatools.build.job import Job
from otatools.build.metadata import PAYLOAD_METADATA, write_metadata
from otatools.build.operations import (
    MINOR_VERSION_OF_BROTLI,
    PlannedOperation,
    delta_operations,
    full_operations,
)
from otatools.build.partitions import check_fit
from otatools.build.scratch import Spool
from otatools.build.stages import watched
from updater.base.textfile import parse_properties
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.package.layout import PAYLOAD
from updater.package.payload.container import encode_metadata
from updater.package.payload.headers import PROPERTIES_ENTRY, format_properties
from updater.package.payload.manifest import (
    DELTA_MINOR_VERSIONS,
    FULL_MINOR_VERSION,
    Extent,
    InstallOperation,
    Manifest,
    OperationType,
    PartitionUpdate,
    is_incremental,
)
from updater.package.payload.signatures import sign, signatures_size
from updater.package.zip_writer import ZipWriter

_ENGINE_CONFIG = "META/update_engine_config.txt"
_POSTINSTALL_CONFIG = "META/postinstall_config.txt"
_PASSED_ON = ("apex_info.pb", "care_map.pb", "care_map.txt")


def write_ab_package(job: Job, writer: ZipWriter, key: SigningKey) -> None:
    spool = Spool(job.scratch)
    manifest = _make_manifest(job, spool)
    manifest.signatures_offset, manifest.signatures_size = spool.size, signatures_size(key)
    metadata = encode_metadata(manifest, signatures_size(key))
    file_hash = hashlib.sha256()

    def hashed(chunks: Iterator[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            file_hash.update(chunk)
            yield chunk

    chunks = watched(job.stage, "Writing the payload", _signed(metadata, spool, key), spool.size)
    payload = writer.add(PAYLOAD, hashed(chunks), stored=True)
    hash_of_metadata = hashlib.sha256(metadata).digest()
    older_patch = "" < manifest.security_patch_level < job.running.identity.security_patch
    properties = format_properties(
        file_hash.digest(),
        payload.size,
        hash_of_metadata,
        len(metadata),
        job.request.wipes,
        spl_downgrade=job.request.downgrade and older_patch,
    )
    writer.add(PROPERTIES_ENTRY, properties, stored=True)
    for name in _PASSED_ON:
        if job.target.tree.has_file(f"META/{name}"):
            writer.add(name, job.target.tree.text(f"META/{name}"), stored=True)
    places = {PAYLOAD_METADATA: (payload.data_offset, len(metadata) + signatures_size(key))}
    places |= {name: (entry.data_offset, entry.size) for name, entry in writer.entries.items()}
    write_metadata(job, writer, 0, places)


def _signed(metadata: bytes, spool: Spool, key: SigningKey) -> Iterator[bytes]:
    signed = hashlib.sha256(metadata)
    yield metadata + sign(key, signed.digest())
    for chunk in spool.chunks():
        signed.update(chunk)
        yield chunk
    yield sign(key, signed.digest())


def _make_manifest(job: Job, spool: Spool) -> Manifest:
    target, minor_version = job.target, _minor_version(job)
    newest = job.running if job.request.goes_back else target
    manifest = Manifest(block_size=BLOCK_SIZE, max_timestamp=newest.identity.timestamp or 0)
    if target.identity.security_patch.isascii() and target.identity.security_patch:
        manifest.security_patch_level = target.identity.security_patch
    for name in job.images:
        _fill_partition(job, manifest.partitions.add(partition_name=name), spool, minor_version)
    manifest.minor_version = minor_version if is_incremental(manifest) else FULL_MINOR_VERSION
    for name, group in target.groups.items():
        layout = manifest.dynamic_partition_metadata
        layout.groups.add(name=name, size=group.size, partition_names=group.partitions)
        layout.snapshot_enabled = target.flag("virtual_ab")
    return manifest


def _minor_version(job: Job) -> int:
    """Returns the running update_engine's version: older releases accept no other."""
    if job.source is None:
        return FULL_MINOR_VERSION
    config = parse_properties(job.source.tree.text(_ENGINE_CONFIG))
    stated = config.get("PAYLOAD_MINOR_VERSION", str(MINOR_VERSION_OF_BROTLI))
    if stated not in map(str, DELTA_MINOR_VERSIONS):
        raise BuildError(
            f"{_ENGINE_CONFIG} of {job.source.path} asks for minor version {stated[:20]!r}, and "
            f"{DELTA_MINOR_VERSIONS[0]} to {DELTA_MINOR_VERSIONS[-1]} are known"
        )
    return int(stated)


def _fill_partition(job: Job, partition: PartitionUpdate, spool: Spool, minor_version: int) -> None:
    name = partition.partition_name
    new, old = job.target.image(name), job.source_image(name)
    check_fit(job.target, name, f"{new.name}, in whole blocks,", new.padded_size)
    made = delta_operations(job, name, old, minor_version) if old else full_operations(job, name)
    for operation in made:
        _fill_operation(partition.operations.add(), operation, spool)
    for info, image in (partition.new_partition_info, new), (partition.old_partition_info, old):
        if image:
            chunks = watched(job.stage, f"Hashing {name}", image.chunks(image.whole), image.size)
            info.size, info.hash = image.padded_size, digest_of("sha256", chunks)
    if not job.request.skip_postinstall:
        _fill_postinstall(job, partition)


def _fill_operation(message: InstallOperation, operation: PlannedOperation, spool: Spool) -> None:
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


def _extents(ranges: Ranges) -> list[Extent]:
    return [Extent(start_block=start, num_blocks=end - start) for start, end in ranges]


def _fill_postinstall(job: Job, partition: PartitionUpdate) -> None:
    name, config = partition.partition_name, {}
    for key, value in parse_properties(job.target.tree.text(_POSTINSTALL_CONFIG)).items():
        config[key] = value.encode(errors="replace").decode()  # protobuf takes only UTF-8
    if config.get(f"RUN_POSTINSTALL_{name}") == "true":
        partition.run_postinstall = True
        partition.postinstall_path = config.get(f"POSTINSTALL_PATH_{name}", "postinst")
        partition.filesystem_type = config.get(f"FILESYSTEM_TYPE_{name}", "ext4")
        partition.postinstall_optional = config.get(f"POSTINSTALL_OPTIONAL_{name}") == "true"
