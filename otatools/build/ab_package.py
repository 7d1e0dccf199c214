"""Writes an A/B package: payload.bin, signed twice, and what a client needs to stream it."""

from keys.signing import SigningKey
from otatools.build.engine_version import EngineVersion
from otatools.build.job import Job
from otatools.build.matching import Pair
from otatools.build.merge_order import Derived, add_merge_operations, xor_runs
from otatools.build.metadata import write_metadata
from otatools.build.operations import delta_operations, full_operations
from otatools.build.partitions import check_fit
from otatools.build.payload_writer import fill_info, fill_operation, write_payload
from otatools.build.scratch import Spool
from otatools.build.stages import watched
from otatools.build.target_files import TargetFiles
from otatools.build.tree import as_utf8
from otatools.build.verity import leave_out_verity
from otatools.build.virtual_ab import describe_super, estimate_snapshot, uses_xor
from updater.base.protobuf import parse
from updater.base.textfile import parse_properties
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.package.ota_metadata_pb2 import ApexMetadata, CareMap
from updater.package.payload.manifest import Manifest, PartitionUpdate
from updater.package.property_files import PAYLOAD_METADATA
from updater.package.zip_writer import ZipWriter

_POSTINSTALL_CONFIG = "META/postinstall_config.txt"
_APEX_INFO, _CARE_MAP, _OLD_CARE_MAP = "apex_info.pb", "care_map.pb", "care_map.txt"


def write_ab_package(job: Job, writer: ZipWriter, key: SigningKey) -> None:
    spool, entries = Spool(job.scratch), _entries_from_meta(job)
    manifest = _make_manifest(job, spool)
    flags = {"POWERWASH": job.request.wipes, "SPL_DOWNGRADE": job.lowers_patch_level}
    properties = {name: "1" for name, is_set in flags.items() if is_set}
    data = watched(job.stage, "Writing the payload", spool.chunks(), spool.size)
    places = {PAYLOAD_METADATA: write_payload(writer, manifest, data, spool.size, key, properties)}
    for name, contents in entries.items():
        writer.add(name, contents, stored=True)
    places |= {name: (entry.data_offset, entry.size) for name, entry in writer.entries.items()}
    write_metadata(job, writer, 0, places)


def _entries_from_meta(job: Job) -> dict[str, bytes]:
    tree, names = job.target.tree, (_APEX_INFO, _CARE_MAP, _OLD_CARE_MAP)
    found = {name: tree.text(f"META/{name}") for name in names if tree.has_file(f"META/{name}")}
    if job.source and _APEX_INFO in found:
        before = {apex.package_name: apex.version for apex in _apexes(job.source).apex_info}
        after = _apexes(job.target)
        for apex in after.apex_info:
            apex.source_version = before.get(apex.package_name, 0)
        found[_APEX_INFO] = after.SerializeToString()
    if job.request.partial:  # update_verifier reads all of the map, so it lists what is written
        found.pop(_OLD_CARE_MAP, None)
        if _CARE_MAP in found:
            care_map = parse(CareMap, found[_CARE_MAP], f"META/{_CARE_MAP} of {job.target.path}")
            kept = [one for one in care_map.partitions if one.name in job.images]
            found[_CARE_MAP] = CareMap(partitions=kept).SerializeToString()
    return found


def _apexes(build: TargetFiles) -> ApexMetadata:
    name = f"META/{_APEX_INFO}"
    return parse(ApexMetadata, build.tree.text(name), f"{name} of {build.path}")


def _make_manifest(job: Job, spool: Spool) -> Manifest:
    target, engine = job.target, EngineVersion.of(job)
    newest = job.running if job.request.goes_back else target
    manifest = Manifest(block_size=BLOCK_SIZE, max_timestamp=newest.identity.timestamp or 0)
    if target.identity.security_patch.isascii() and target.identity.security_patch:
        manifest.security_patch_level = target.identity.security_patch
    if job.request.partial:
        manifest.partial_update = True
    for apex in _apexes(target).apex_info:  # the device makes room for those that are compressed
        manifest.apex_info.add(
            package_name=apex.package_name,
            version=apex.version,
            is_compressed=apex.is_compressed,
            decompressed_size=apex.decompressed_size,
        )
    describe_super(job, manifest)
    for name in job.images:
        partition = manifest.partitions.add(partition_name=name)
        _fill_contents(job, manifest, partition, spool, engine)
        if (version := _version(job, name)) is not None:
            partition.version = str(version)
        if not job.request.skip_postinstall:
            _fill_postinstall(job, partition)
    engine.declare(job, manifest)
    return manifest


def _fill_contents(
    job: Job, manifest: Manifest, partition: PartitionUpdate, spool: Spool, engine: EngineVersion
) -> None:
    name, is_compressed = partition.partition_name, manifest.dynamic_partition_metadata.vabc_enabled
    new, old = job.target.image(name), job.source_image(name)
    check_fit(job.target, name, f"{new.name}, in whole blocks,", new.padded_size)
    if any(map(job.source_image, job.images)):
        left_out = leave_out_verity(job, partition, engine, is_compressed) if old else Ranges()
        made = delta_operations(job, name, engine, left_out)
    else:
        made = full_operations(job.stage, name, new, engine.has_branch_filters)
    has_snapshot = is_compressed and name in job.target.group_of
    has_xor, xors = has_snapshot and uses_xor(job, manifest), list[Derived]()
    for operation in made:
        fill_operation(partition.operations.add(), operation, spool)
        if has_xor and operation.source:
            xors += xor_runs(Pair(operation.target, operation.source), operation.matches)
    fill_info(partition.new_partition_info, new, job.stage, name)
    if old:
        fill_info(partition.old_partition_info, old, job.stage, name)
    if has_snapshot:
        add_merge_operations(partition, xors)
        estimate_snapshot(job, manifest, partition)


def _version(job: Job, name: str) -> int | None:
    """A device refuses a partition older than its own and, in a partial update, an undated one."""
    builds = (job.running, job.target) if job.request.goes_back else (job.target,)
    dates = [build.partition_date(name) for build in builds]
    if job.request.partial and dates[-1] is None:
        dates += [build.identity.timestamp for build in builds]
    return max((date for date in dates if date is not None), default=None)


def _fill_postinstall(job: Job, partition: PartitionUpdate) -> None:
    text = job.target.tree.text(_POSTINSTALL_CONFIG)
    name = partition.partition_name
    config = {key: as_utf8(value) for key, value in parse_properties(text).items()}
    if config.get(f"RUN_POSTINSTALL_{name}") == "true":
        partition.run_postinstall = True
        partition.postinstall_path = config.get(f"POSTINSTALL_PATH_{name}", "postinst")
        if file_system := config.get(f"FILESYSTEM_TYPE_{name}"):
            partition.filesystem_type = file_system
        partition.postinstall_optional = config.get(f"POSTINSTALL_OPTIONAL_{name}") == "true"
