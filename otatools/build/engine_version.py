"""Says what the update_engine that installs a payload can do. It is the source build's."""

import re
from dataclasses import dataclass

from otatools.build.errors import BuildError
from otatools.build.job import Job
from updater.base.textfile import parse_properties
from updater.package.payload.manifest import (
    DELTA_MINOR_VERSIONS,
    FULL_MINOR_VERSION,
    Manifest,
    OperationType,
    is_incremental,
)
from updater.patch import liblz4

BROTLI, PUFFDIFF, VERITY, PARTIAL, ZUCCHINI, LZ4DIFF = range(4, 10)  # the first minor versions

_ENGINE_CONFIG, _ZUCCHINI_CONFIG = "META/update_engine_config.txt", "META/zucchini_config.txt"
_LIBLZ4 = "META/liblz4.so"
_FIRST_VERSIONS = {
    OperationType.REPLACE_XZ: 3,
    OperationType.ZERO: BROTLI,  # earlier engines had it, with a bug
    OperationType.BROTLI_BSDIFF: BROTLI,
    OperationType.PUFFDIFF: PUFFDIFF,
    OperationType.ZUCCHINI: ZUCCHINI,
    OperationType.LZ4DIFF_BSDIFF: LZ4DIFF,
    OperationType.LZ4DIFF_PUFFDIFF: LZ4DIFF,
}
_VERSION_BY_SDK = {33: LZ4DIFF, 31: PARTIAL, 29: VERITY, 28: PUFFDIFF, 0: 3}
_ANDROID_BY_VERSION = {PUFFDIFF: 9, VERITY: 10, PARTIAL: 12, ZUCCHINI: 13, LZ4DIFF: 13}
_SDK_BRANCH_FILTERS = 28


@dataclass(frozen=True)
class EngineVersion:
    minor: int
    is_known: bool = True  # if not, a payload states the least that it needs
    has_branch_filters: bool = False
    has_our_zucchini: bool = True
    lz4_libraries: tuple[liblz4.Lz4, ...] = ()  # those that may be the device's

    @classmethod
    def of(cls, job: Job) -> "EngineVersion":
        if job.source is None:
            sdk = job.target.launch_sdk or job.target.identity.sdk or 0
            minor = PARTIAL if job.request.partial else FULL_MINOR_VERSION
            return cls(minor, has_branch_filters=sdk >= _SDK_BRANCH_FILTERS)
        stated = job.request.minor_version or _stated_version(job)
        minor = stated or LZ4DIFF
        if job.request.partial and minor < PARTIAL:
            raise BuildError(
                f"--partial needs minor version {PARTIAL} (Android 12), and the update_engine of "
                f"{job.source.path} has {minor}"
            )
        zucchini = {build.tree.text(_ZUCCHINI_CONFIG) for build in (job.source, job.target)}
        libraries = _lz4_libraries(job) if minor >= LZ4DIFF else ()
        return cls(minor, bool(stated), minor >= PUFFDIFF, len(zucchini) == 1, libraries)

    def allows(self, kind: OperationType) -> bool:
        if kind is OperationType.ZUCCHINI and not self.has_our_zucchini:
            return False
        return self.minor >= _FIRST_VERSIONS.get(kind, 0)

    def declare(self, job: Job, manifest: Manifest) -> None:
        """Sets the finished manifest's version. Engines before Android 10 take only their own."""
        if not (is_incremental(manifest) or manifest.partial_update):
            manifest.minor_version = FULL_MINOR_VERSION
        elif self.is_known:
            manifest.minor_version = self.minor
        else:
            manifest.minor_version = needed = _least_needed(manifest)
            if needed > PUFFDIFF:
                job.warnings.append(
                    f"{job.running.path} does not say which Android it is, and the payload needs "
                    f"Android {_ANDROID_BY_VERSION[needed]} or later. For an older one give "
                    "--source-prop ro.build.version.sdk=LEVEL"
                )


def _stated_version(job: Job) -> int | None:
    source = job.running
    stated = parse_properties(source.tree.text(_ENGINE_CONFIG)).get("PAYLOAD_MINOR_VERSION")
    if stated is None:
        sdk = source.identity.sdk
        return sdk and next(minor for first, minor in _VERSION_BY_SDK.items() if sdk >= first)
    if stated not in map(str, DELTA_MINOR_VERSIONS):
        raise BuildError(
            f"{_ENGINE_CONFIG} of {source.path} asks for minor version {stated[:20]!r}, and "
            f"{DELTA_MINOR_VERSIONS[0]} to {DELTA_MINOR_VERSIONS[-1]} are known"
        )
    return int(stated)


def _lz4_libraries(job: Job) -> tuple[liblz4.Lz4, ...]:
    """The build's own liblz4 is never loaded, but its version is read."""
    libraries = liblz4.releases()
    if not job.running.tree.has_file(_LIBLZ4):
        return libraries
    versions = re.findall(rb"(?<=\0)1\.[0-9]+\.[0-9]+(?=\0)", job.running.tree.read(_LIBLZ4))
    same = tuple(one for one in libraries if not versions or one.version.encode() in versions)
    if not same:
        job.warnings.append(
            f"LZ4DIFF is not used: {job.running.path} has liblz4 {versions[0].decode()}, and this "
            f"PC {' and '.join(one.version for one in libraries)}"
        )
    return same


def _least_needed(manifest: Manifest) -> int:
    kinds = {OperationType(one.type) for part in manifest.partitions for one in part.operations}
    has_verity = any(part.HasField("hash_tree_extent") for part in manifest.partitions)
    features = PUFFDIFF, VERITY * has_verity, PARTIAL * manifest.partial_update
    return max(*features, *(_FIRST_VERSIONS.get(kind, 0) for kind in kinds))
