"""What a package says of itself: META-INF/com/android/metadata, and its twin in protobuf.

Both list where some entries lie in the zip, so that a client can stream the package. They are on
that list themselves, so they are written again until the list agrees with them.
"""

from collections.abc import Mapping

from edify.text import to_bytes
from otatools.build.identity import Identity
from otatools.build.job import Job, PackageType
from updater.package.metadata import METADATA_ENTRY
from updater.package.ota_metadata_pb2 import DeviceState, OtaMetadata
from updater.package.zip_format import LOCAL
from updater.package.zip_writer import ZipWriter

Places = Mapping[str, tuple[int, int]]  # offsets and sizes by name

PAYLOAD_METADATA = "payload_metadata.bin"

_PROTOBUF_ENTRY = f"{METADATA_ENTRY}.pb"
_TYPE_NUMBERS = {PackageType.AB: OtaMetadata.AB, PackageType.BLOCK: OtaMetadata.BLOCK}


def write_metadata(job: Job, writer: ZipWriter, required_cache: int, streamed: Places) -> None:
    """`streamed` has the places of an A/B package's payload and what goes with it."""
    if job.type is PackageType.FILE:
        writer.add(METADATA_ENTRY, _as_text(job, required_cache, {}), stored=True)
        return
    start = writer.next_data_offset(METADATA_ENTRY)
    gap = LOCAL.size + len(_PROTOBUF_ENTRY)
    own: Places = {}
    while True:
        lists = _property_files(job, {**streamed, **own})
        text, protobuf = (f(job, required_cache, lists) for f in (_as_text, _as_protobuf))
        found = {
            "metadata": (start, len(text)),
            "metadata.pb": (start + len(text) + gap, len(protobuf)),
        }
        if found == own:
            break
        own = found
    writer.add(METADATA_ENTRY, text, stored=True)
    writer.add(_PROTOBUF_ENTRY, protobuf, stored=True)


def _property_files(job: Job, places: Places) -> dict[str, str]:
    words = {name: f"{name}:{offset}:{size}" for name, (offset, size) in places.items()}
    lists = {"ota-property-files": ",".join(words.values())}
    if job.type is PackageType.AB:
        del words[PAYLOAD_METADATA]
        lists["ota-streaming-property-files"] = ",".join(words.values())
    return lists


def _as_text(job: Job, required_cache: int, lists: Mapping[str, str]) -> bytes:
    after = job.target.identity
    values = {
        **lists,
        "ota-type": job.type.upper(),
        "ota-required-cache": str(required_cache),
        "ota-wipe": "yes" * job.request.wipes,
        "ota-downgrade": "yes" * job.request.goes_back,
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
        property_files=lists,
        precondition=_state(job.device, job.source.identity if job.source else None),
        postcondition=_state(after.device, after),
        required_cache=required_cache,
    )
    message.postcondition.timestamp = after.timestamp or 0
    message.postcondition.sdk_level = to_bytes(str(after.sdk or ""))
    message.postcondition.security_patch_level = to_bytes(after.security_patch)
    return message.SerializeToString(deterministic=True)


def _state(device: str, build: Identity | None) -> DeviceState:
    state = DeviceState(device=[to_bytes(device)] if device else [])
    if build and build.fingerprint:
        state.build.append(to_bytes(build.fingerprint))
        state.build_incremental = to_bytes(build.incremental)
    return state
