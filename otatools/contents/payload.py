"""The contents of an A/B package, or of a bare payload.bin."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from edify.text import counted
from otatools.contents.contents import Contents, Fact, Image, without_empty
from otatools.contents.image_files import ImageFile, SourceImage
from updater.base.sizes import format_size, round_up
from updater.base.source import Progress
from updater.block.advice import needs_source_build
from updater.engine.downgrade import format_timestamp
from updater.engine.image import write_image
from updater.engine.produce import SourceMismatchError
from updater.engine.source import OldPartition, check_old_partitions
from updater.engine.validation import check_partitions, reads_source, source_size
from updater.package.payload.container import PayloadMetadata, read_payload_metadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers
from updater.package.payload.locate import FoundPayload
from updater.package.payload.manifest import (
    Manifest,
    PartitionUpdate,
    is_incremental,
    operation_name,
)


def payload_contents(payload: FoundPayload) -> Contents:
    metadata = read_payload_metadata(payload.source)
    manifest = metadata.manifest
    incremental = is_incremental(manifest)
    extent = "incremental" if incremental else "full"
    images = [
        Image(
            partition.partition_name,
            partition.new_partition_info.size,
            _method(partition),
            reads_source(partition),
            partial(_write, payload, metadata, partition),
        )
        for partition in manifest.partitions
    ]
    return Contents(
        "ab",
        f"A/B update, {extent}" + ", of some partitions only" * manifest.partial_update,
        payload.package,
        images,
        is_incremental=incremental or manifest.partial_update,
        needs=_needs(manifest),
        details=_details(payload, metadata),
    )


def _write(
    payload: FoundPayload,
    metadata: PayloadMetadata,
    partition: PartitionUpdate,
    output: ImageFile,
    source: SourceImage | None,
    progress: Progress,
) -> None:
    size, block_size = partition.new_partition_info.size, metadata.manifest.block_size
    try:
        Headers.of(payload.headers).check_metadata(metadata)
        check_partitions(metadata, [partition])
        output.resize(round_up(size, block_size))
        write = partial(
            write_image, payload.source, metadata, partition, target=output, progress=progress
        )
        if source:
            _patch(partition, source, block_size, write)
        else:
            write(None)
    except PayloadError as error:
        wrong_source = error.code is ErrorCode.kDownloadStateInitializationError
        advice = f"\n{needs_source_build(payload.package)}" if wrong_source else ""
        message = f"{error}{advice} (update_engine's {error.code.label})"
        raise PayloadError(error.code, message) from None
    output.resize(size)


def _patch(
    partition: PartitionUpdate,
    image: SourceImage,
    block_size: int,
    write: Callable[[OldPartition], None],
) -> None:
    """Operations check their own source, so the whole of it is read only if there is a need."""
    old = OldPartition(image.path, image.read, source_size(partition, block_size) or 0)
    if all(each.src_sha256_hash for each in partition.operations if each.src_extents):
        with suppress(SourceMismatchError):  # the FEC may mend it
            return write(old)
    check_old_partitions([partition], {partition.partition_name: old}, block_size, lambda: None)
    return write(old)


def _method(partition: PartitionUpdate) -> str:
    extents = {"hash tree": partition.hash_tree_extent, "FEC": partition.fec_extent}
    computed = [name for name, extent in extents.items() if extent.num_blocks]
    return ", ".join([counted(len(partition.operations), "operation"), *computed])


def _needs(manifest: Manifest) -> dict[str, Fact]:
    needs: dict[str, Fact] = {
        "source_sha256": {
            partition.partition_name: partition.old_partition_info.hash.hex()
            for partition in manifest.partitions
            if partition.HasField("old_partition_info")
        },
        "groups": {
            group.name: f"{format_size(group.size) if group.size else 'no limit'}, "
            f"for {', '.join(group.partition_names) or 'nothing'}"
            for group in manifest.dynamic_partition_metadata.groups
        },
    }
    if not manifest.partial_update:
        needs["build_no_newer_than"] = format_timestamp(manifest.max_timestamp)
    return without_empty(needs)


def _details(payload: FoundPayload, metadata: PayloadMetadata) -> dict[str, Fact]:
    manifest = metadata.manifest
    partitions, dynamic = manifest.partitions, manifest.dynamic_partition_metadata
    kinds = Counter(each.type for partition in partitions for each in partition.operations)
    always: dict[str, Fact] = {
        "payload_signed": bool(metadata.signature and manifest.signatures_size),
        "minor_version": manifest.minor_version,
        "max_timestamp": manifest.max_timestamp,
        "block_size": manifest.block_size,
        "manifest_bytes": len(metadata.signed),
        "operations": {operation_name(kind): str(count) for kind, count in kinds.most_common()},
    }
    if_any: dict[str, Fact] = {
        "security_patch": manifest.security_patch_level,
        "virtual_ab": dynamic.snapshot_enabled,
        "snapshot_compression": dynamic.vabc_compression_param,
        "postinstall": {
            each.partition_name: (each.postinstall_path or "postinst")
            + " (optional)" * each.postinstall_optional
            for each in partitions
            if each.run_postinstall
        },
        "versions": {each.partition_name: each.version for each in partitions if each.version},
        "sha256": {each.partition_name: each.new_partition_info.hash.hex() for each in partitions},
        "headers": dict(payload.headers),
    }
    return always | without_empty(if_any)
