"""Partial A/B updates, which write some partitions and leave the device to keep the others."""

from otatools.build.errors import BuildError
from otatools.build.job import Job
from updater.base.protobuf import parse
from updater.package.ota_metadata_pb2 import CareMap


def choose_partial(job: Job, names: list[str]) -> list[str]:
    if unknown := [name for name in job.request.partial if name not in names]:
        raise BuildError(
            f"--partial names {unknown[0][:80]!r}, and {job.target.path} has {', '.join(names)}"
        )
    if not job.target.flag("virtual_ab"):
        job.warnings.append(
            f"a partial update is for Virtual A/B devices, and {job.target.path} has no "
            "virtual_ab=true"
        )
    return [name for name in names if name in job.request.partial]


def partial_care_map(job: Job, data: bytes) -> bytes:
    """update_verifier reads every block of the map, so it may list only what was written."""
    care_map = parse(CareMap, data, f"META/care_map.pb of {job.target.path}")
    kept = [one for one in care_map.partitions if one.name in job.images]
    return CareMap(partitions=kept).SerializeToString()
