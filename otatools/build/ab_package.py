"""A/B packages: payload.bin, signed twice, and what a client needs in order to stream it."""

from keys.signing import SigningKey
from otatools.build.errors import BuildError
from otatools.build.image import digest_of
from otatools.build.job import Job
from otatools.build.metadata import PAYLOAD_METADATA, write_metadata
from otatools.build.operations import (
    MINOR_VERSION_OF_BROTLI,
    delta_operations,
    full_operations,
)
from otatools.build.partitions import check_fit
from otatools.build.payload_writer import fill_operation, write_payload
from otatools.build.scratch import Spool
from otatools.build.stages import watched
from updater.base.textfile import parse_properties
from updater.block.ranges import BLOCK_SIZE
from updater.package.payload.manifest import (
    DELTA_MINOR_VERSIONS,
    FULL_MINOR_VERSION,
    Manifest,
    PartitionUpdate,
    is_incremental,
)
from updater.package.zip_writer import ZipWriter

_ENGINE_CONFIG = "META/update_engine_config.txt"
_POSTINSTALL_CONFIG = "META/postinstall_config.txt"
_PASSED_ON = ("apex_info.pb", "care_map.pb", "care_map.txt")


def write_ab_package(job: Job, writer: ZipWriter, key: SigningKey) -> None:
    spool = Spool(job.scratch)
    manifest = _make_manifest(job, spool)
    older_patch = "" < manifest.security_patch_level < job.running.identity.security_patch
    flags = {"POWERWASH": job.request.wipes, "SPL_DOWNGRADE": job.request.downgrade and older_patch}
    properties = {name: "1" for name, is_set in flags.items() if is_set}
    data = watched(job.stage, "Writing the payload", spool.chunks(), spool.size)
    places = {PAYLOAD_METADATA: write_payload(writer, manifest, data, spool.size, key, properties)}
    for name in _PASSED_ON:
        if job.target.tree.has_file(f"META/{name}"):
            writer.add(name, job.target.tree.text(f"META/{name}"), stored=True)
    places |= {name: (entry.data_offset, entry.size) for name, entry in writer.entries.items()}
    write_metadata(job, writer, 0, places)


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
        fill_operation(partition.operations.add(), operation, spool)
    for info, image in (partition.new_partition_info, new), (partition.old_partition_info, old):
        if image:
            chunks = watched(job.stage, f"Hashing {name}", image.chunks(image.whole), image.size)
            info.size, info.hash = image.padded_size, digest_of("sha256", chunks)
    if not job.request.skip_postinstall:
        _fill_postinstall(job, partition)


def _fill_postinstall(job: Job, partition: PartitionUpdate) -> None:
    name, config = partition.partition_name, {}
    for key, value in parse_properties(job.target.tree.text(_POSTINSTALL_CONFIG)).items():
        config[key] = value.encode(errors="replace").decode()  # protobuf takes only UTF-8
    if config.get(f"RUN_POSTINSTALL_{name}") == "true":
        partition.run_postinstall = True
        partition.postinstall_path = config.get(f"POSTINSTALL_PATH_{name}", "postinst")
        partition.filesystem_type = config.get(f"FILESYSTEM_TYPE_{name}", "ext4")
        partition.postinstall_optional = config.get(f"POSTINSTALL_OPTIONAL_{name}") == "true"
