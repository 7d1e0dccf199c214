"""Tells a Virtual A/B device how to write its snapshots, and how large they get."""

from otatools.build.errors import BuildError
from otatools.build.job import Job
from otatools.build.target_files import MISC_INFO, TargetFiles
from otatools.build.tree import as_utf8
from updater.block.ranges import BLOCK_SIZE, BlockSet, Ranges
from updater.engine.virtual_ab.cow_plan import cow_options
from updater.engine.virtual_ab.estimate import measure_cow
from updater.images.cow.compression import compressor
from updater.package.payload.errors import PayloadError
from updater.package.payload.manifest import Manifest, OperationType, PartitionUpdate

_XOR_PROPERTY = "ro.virtual_ab.compression.xor.enabled"
_SUPPRESSED_PROPERTY = "ro.vendor.build.dont_use_vabc"
_OLDEST_COW, _FEWEST_OPERATIONS = 2, 25
_LABEL_SIZE = 21  # with its share of a cluster's end
_SDK_BY_METHOD, _SDK_COW_3 = {"lz4": 34, "zstd": 35}, 35


def describe_super(job: Job, manifest: Manifest) -> None:
    """The source's engine writes the snapshots and the target reads them, so both must be able."""
    if not job.target.groups:
        return
    layout = manifest.dynamic_partition_metadata
    for name, group in job.target.groups.items():
        written = [one for one in group.partitions if one in job.images]
        layout.groups.add(name=name, size=group.size, partition_names=written)
    layout.snapshot_enabled = job.target.flag("virtual_ab")
    if not (layout.snapshot_enabled and _compresses(job.target)) or job.request.disable_vabc:
        return
    if not _compresses(job.running):
        job.warnings.append(
            f"snapshots are not compressed, as {job.running.path} has no virtual_ab_compression"
        )
        return
    layout.vabc_enabled = True
    method, version = _snapshot_format(job)
    layout.vabc_compression_param, layout.cow_version = as_utf8(method), min(version, 0xFFFFFFFF)
    if version > _OLDEST_COW:
        layout.compression_factor = job.target.number("virtual_ab_compression_factor") or BLOCK_SIZE
    try:
        cow_options(manifest)
    except PayloadError as error:
        raise BuildError(f"{error}. See virtual_ab_* in {MISC_INFO}") from None


def _snapshot_format(job: Job) -> tuple[str, int]:
    """Returns the compression and the COW version. A full package must suit every earlier build."""
    builds, launch = (job.running, job.target), None if job.source else job.target.launch_sdk
    method = job.running.info.get("virtual_ab_compression_method") or "gz"
    version = min(build.number("virtual_ab_cow_version") or _OLDEST_COW for build in builds)
    why = f"the device was launched with API level {launch}, so a full package uses"
    if launch and launch < _SDK_BY_METHOD.get(method.partition(",")[0], 0):
        job.warnings.append(f"{why} gz for its snapshots, and not {method}")
        method = "gz"
    if launch and launch < _SDK_COW_3 and version > _OLDEST_COW:
        job.warnings.append(f"{why} COW version {_OLDEST_COW}, and not {version}")
        version = _OLDEST_COW
    return method, version


def _compresses(build: TargetFiles) -> bool:
    is_suppressed = build.properties.get(_SUPPRESSED_PROPERTY, "").lower() == "true"
    return build.flag("virtual_ab_compression") and not is_suppressed


def uses_xor(job: Job, manifest: Manifest) -> bool:
    """An estimate that counts on xor is too small for a device that has none."""
    has_it = all(b.properties.get(_XOR_PROPERTY) == "true" for b in (job.running, job.target))
    return has_it and bool(cow_options(manifest).compression)


def estimate_snapshot(job: Job, manifest: Manifest, partition: PartitionUpdate) -> None:
    """Writes the COW to nowhere, and adds what Android's writer needs beyond ours."""
    name, options = partition.partition_name, cow_options(manifest)
    new, old = job.target.image(name), job.source_image(name)
    with job.stage(f"Sizing the snapshot of {name}") as progress:
        progress(0)
        size, operations = measure_cow(manifest, partition, new.data, old.data if old else None)
    # Android compresses the zeros among other data, where we would only note them.
    erased = BlockSet(
        (extent.start_block, extent.start_block + extent.num_blocks)
        for operation in partition.operations
        if operation.type == OperationType.ZERO
        for extent in operation.dst_extents
    )
    zeros = Ranges(new.zero_runs(Ranges(erased.outside(new.whole)))).blocks
    size += zeros * len(compressor(options.compression, options.level)(bytes(BLOCK_SIZE)))
    size += _LABEL_SIZE * (len(partition.operations) + partition.fec_extent.num_blocks + 2)
    partition.estimate_cow_size = size + size // 100
    if options.version > _OLDEST_COW:
        partition.estimate_op_count_max = max(operations, _FEWEST_OPERATIONS)
