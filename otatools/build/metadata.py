"""Writes what a package says of itself: META-INF/com/android/metadata, and metadata.pb.

Both list where some entries lie in the zip, so that a client can stream the package. They are on
that list themselves, so they are written again until the list agrees with them.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from edify.text import to_bytes
from otatools.build.identity import Identity
from otatools.build.job import Job, PackageType
from otatools.build.target_files import TargetFiles
from updater.base.protobuf import parse
from updater.package.archive import Archive
from updater.package.metadata import (
    MAX_METADATA_SIZE,
    METADATA_ENTRY,
    PROTOBUF_ENTRY,
    read_metadata,
)
from updater.package.ota_metadata_pb2 import DeviceState, OtaMetadata, PartitionState
from updater.package.property_files import PAYLOAD_METADATA
from updater.package.zip_format import LOCAL
from updater.package.zip_writer import ZipWriter

Places = Mapping[str, tuple[int, int]]  # offsets and sizes by name
_Render = Callable[[Mapping[str, str]], bytes]  # given the lists of places

_OWN_NAMES = "metadata", "metadata.pb"
_TYPE_NUMBERS = {PackageType.AB: OtaMetadata.AB, PackageType.BLOCK: OtaMetadata.BLOCK}


def write_metadata(job: Job, writer: ZipWriter, required_cache: int, streamed: Places) -> None:
    """`streamed` has the places of an A/B package's payload and what goes with it."""
    if job.type is PackageType.FILE:
        writer.add(METADATA_ENTRY, _as_text(job, required_cache, {}), stored=True)
        return
    names = [*streamed, *_OWN_NAMES]
    listed = {"ota-property-files": names}
    if job.type is PackageType.AB:
        listed["ota-streaming-property-files"] = [one for one in names if one != PAYLOAD_METADATA]
    text, protobuf = (partial(f, job, required_cache) for f in (_as_text, _as_protobuf))
    _write_both(writer, listed, streamed, text, protobuf)


def rewrite_metadata(old: Archive, writer: ZipWriter, places: Places) -> None:
    """Copies a package's metadata, but for the places that it lists, which become `places`."""
    if METADATA_ENTRY not in old:
        return
    values, message = read_metadata(old), None
    lists = {key: value for key, value in values.items() if key.endswith("property-files")}
    if PROTOBUF_ENTRY in old:
        message = parse(OtaMetadata, old.read(PROTOBUF_ENTRY, MAX_METADATA_SIZE), PROTOBUF_ENTRY)
        lists = {**message.property_files, **lists}
    listed = {
        key: [word.partition(":")[0].strip() for word in value.split(",")]
        for key, value in lists.items()
    }

    def as_text(new: Mapping[str, str]) -> bytes:
        return to_bytes("".join(f"{key}={value}\n" for key, value in {**values, **new}.items()))

    def as_protobuf(new: Mapping[str, str]) -> bytes:
        assert message is not None
        message.property_files.update(new)
        return message.SerializeToString(deterministic=True)

    _write_both(writer, listed, places, as_text, None if message is None else as_protobuf)


def _write_both(
    writer: ZipWriter,
    listed: Mapping[str, list[str]],
    others: Places,
    as_text: _Render,
    as_protobuf: _Render | None,
) -> None:
    """`listed` has the names in each list. Those that have no place are dropped from it."""
    start = writer.next_data_offset(METADATA_ENTRY)
    gap = LOCAL.size + len(PROTOBUF_ENTRY)
    own: Places = {}
    while True:
        words = {name: f"{name}:{at}:{size}" for name, (at, size) in {**others, **own}.items()}
        lists = {
            key: ",".join(filter(None, map(words.get, names))) for key, names in listed.items()
        }
        text, protobuf = as_text(lists), as_protobuf(lists) if as_protobuf else b""
        found = {_OWN_NAMES[0]: (start, len(text))}
        if as_protobuf:
            found[_OWN_NAMES[1]] = start + len(text) + gap, len(protobuf)
        if found == own:
            break
        own = found
    writer.add(METADATA_ENTRY, text, stored=True)
    if as_protobuf:
        writer.add(PROTOBUF_ENTRY, protobuf, stored=True)


def _as_text(job: Job, required_cache: int, lists: Mapping[str, str]) -> bytes:
    after = job.target.identity
    values = {
        **lists,
        "ota-type": job.type.upper(),
        "ota-required-cache": str(required_cache),
        "ota-wipe": "yes" * job.request.wipes,
        "ota-downgrade": "yes" * job.request.goes_back,
        "spl-downgrade": "yes" * job.lowers_patch_level,
        "post-build": after.fingerprint,
        "post-build-incremental": after.incremental,
        "post-sdk-level": str(after.sdk or ""),
        "post-security-patch-level": after.security_patch,
        "post-timestamp": str(after.timestamp or 0),
        "pre-device": job.device,
    }
    if job.source:
        before = job.source.identity
        values |= {"pre-build": before.fingerprint, "pre-build-incremental": before.incremental}
    return to_bytes("".join(f"{key}={value}\n" for key, value in sorted(values.items()) if value))


def _as_protobuf(job: Job, required_cache: int, lists: Mapping[str, str]) -> bytes:
    after = job.target.identity
    message = OtaMetadata(
        type=_TYPE_NUMBERS[job.type],
        wipe=job.request.wipes,
        downgrade=job.request.goes_back,
        spl_downgrade=job.lowers_patch_level,
        property_files=lists,
        precondition=_state(job.device, job.source.identity if job.source else None),
        postcondition=_state(after.device, after),
        required_cache=required_cache,
    )
    message.postcondition.timestamp = after.timestamp or 0
    message.postcondition.sdk_level = to_bytes(str(after.sdk or ""))
    message.postcondition.security_patch_level = to_bytes(after.security_patch)
    if job.type is PackageType.AB:
        for state, build in (message.precondition, job.source), (message.postcondition, job.target):
            state.partition_state.extend(_partition_states(build, job.images) if build else ())
    return message.SerializeToString(deterministic=True)


def _state(device: str, build: Identity | None) -> DeviceState:
    state = DeviceState(device=[to_bytes(device)] if device else [])
    if build and build.fingerprint:
        state.build.append(to_bytes(build.fingerprint))
        state.build_incremental = to_bytes(build.incremental)
    return state


def _partition_states(build: TargetFiles, names: list[str]) -> Iterator[PartitionState]:
    for name in sorted(names):
        if (date := build.partition_date(name)) is not None:
            keys = f"ro.product.{name}.device", f"ro.{name}.build.fingerprint"
            devices, builds = ([to_bytes(build.partition_property(name, key))] for key in keys)
            yield PartitionState(
                partition_name=name,
                device=filter(None, devices),
                build=filter(None, builds),
                version=b"%d" % date,
            )
