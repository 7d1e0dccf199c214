"""Checks a request, and turns it into a signed package, which appears whole or not at all."""

import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from keys.signing import SigningKey, sign_package
from otatools.build.ab_package import write_ab_package
from otatools.build.block_package import plan_block_package
from otatools.build.errors import BuildError
from otatools.build.file_package import plan_file_package
from otatools.build.job import BuildRequest, Job, PackageType
from otatools.build.partitions import choose_partitions, default_type
from otatools.build.scratch import Scratch
from otatools.build.script import ScriptWriter
from otatools.build.stages import Stage, unwatched
from otatools.build.target_files import TargetFiles
from otatools.build.two_step import check_two_step
from otatools.build.zipping import deflate_in_parallel
from updater.base.atomic_output import atomic_output, refuse_overwriting
from updater.base.cores import using_cores
from updater.base.source import FileSource
from updater.package.zip_writer import ZipWriter

CERTIFICATE_ENTRY = "META-INF/com/android/otacert"


def build_package(
    request: BuildRequest,
    key: SigningKey | None,
    output: Path,
    stage: Stage = unwatched,
    check: Callable[[Job, SigningKey, Path], None] | None = None,
) -> Job:
    """`check` sees the signed package before it gets its name, and raises to reject it.

    Only a package that has no payload, and is not to be signed, needs no key.
    """
    inputs = request.target, request.source, request.hooks, request.extra_script, request.binary
    refuse_overwriting(output, *inputs)
    assert key or request.no_signing
    with using_cores(request.worker_threads), Scratch(output, stage) as scratch:
        job = _prepare(request, scratch)
        if key is None or request.no_signing:
            with atomic_output(output) as stream, ZipWriter(stream, deflate_in_parallel) as writer:
                _write_contents(job, writer, key)
            return job
        of_job = partial(check, job, key) if check else None
        with signed_zip(scratch, key, of_job) as writer:
            _write_contents(job, writer, key)
    return job


@contextmanager
def signed_zip(
    scratch: Scratch, key: SigningKey, check: Callable[[Path], None] | None = None
) -> Iterator[ZipWriter]:
    """Yields an empty zip. Afterwards it gets the key's certificate, its signature and its name."""
    unsigned = scratch.new_file()
    with ZipWriter(unsigned, deflate_in_parallel) as writer:
        yield writer
        writer.add(CERTIFICATE_ENTRY, certificate_as_pem(key))
    unsigned.flush()
    with atomic_output(scratch.output) as signed:
        with scratch.stage("Signing") as progress:
            sign_package(FileSource(unsigned.fileno()), key, signed, progress)
        signed.flush()
        if check:
            check(Path(signed.name))


def _prepare(request: BuildRequest, scratch: Scratch) -> Job:
    target = TargetFiles(request.target, scratch, request.properties)
    source = None
    if request.source:
        source = TargetFiles(request.source, scratch, request.source_properties)
    job = Job(request, request.type or default_type(target), target, source, scratch, scratch.stage)
    _check_options(job)
    _check_identity(job)
    _check_direction(job)
    _check_patch_level(job)
    choose_partitions(job)
    return job


def _check_options(job: Job) -> None:
    request = job.request
    if job.type is not PackageType.AB:
        if request.partial or request.minor_version:
            raise BuildError("--partial and --force_minor_version are only for --type ab")
        if request.two_step:
            check_two_step(job)
    elif request.extra_script or request.hooks or request.two_step or request.binary:
        raise BuildError("an A/B package has no script: drop -e, --hooks, --two_step and --binary")


def _check_patch_level(job: Job) -> None:
    request = job.request
    if job.source is None:
        return
    before, after = (build.identity.security_patch or "none" for build in (job.source, job.target))
    levels = f"the target's security patch level is {after}, and the source's {before}"
    if job.lowers_patch_level and not (request.spl_downgrade or request.downgrade):
        raise BuildError(
            f"{levels}. A device cannot unlock its data then, as its keys are bound to the level. "
            "Pass --spl_downgrade, which also wipes the user's data"
        )
    if request.spl_downgrade and not job.lowers_patch_level:
        raise BuildError(f"--spl_downgrade needs an older level: {levels}")
    if job.lowers_patch_level and job.target.properties.get("ro.build.tags") == "release-keys":
        job.warnings.append("a locked bootloader refuses an older patch level, even after a wipe")


def _check_identity(job: Job) -> None:
    target = job.target
    if not job.device:
        is_ab = job.type is PackageType.AB
        effect = "only update_engine, not recovery, takes" if is_ab else "any device takes"
        job.warnings.append(
            f"{target.path} does not say which device it is for, so {effect} the package. "
            "Give --prop ro.product.device=NAME"
        )
    elif target.identity.device not in ("", job.device):
        job.warnings.append(
            f"the source is for {job.device}, the target for {target.identity.device}"
        )
    if target.identity.timestamp is None:
        effect = "any dated build refuses" if job.type is PackageType.AB else "no build refuses"
        job.warnings.append(
            f"{target.path} has no date, so {effect} the package as too old. "
            "Give --prop ro.build.date.utc=SECONDS"
        )


def _check_direction(job: Job) -> None:
    request = job.request
    flag = "--downgrade" if request.downgrade else "--override_timestamp"
    if job.source is None:
        return
    before, after = job.source.identity, job.target.identity
    if before.timestamp is None or after.timestamp is None:
        if request.goes_back:
            raise BuildError(
                f"{flag} needs the date of both builds. Give ro.build.date.utc with --prop and "
                "--source-prop"
            )
        return
    dates = (
        f"the target is of {after.date} ({after.timestamp}), "
        f"and the source of {before.date} ({before.timestamp})"
    )
    if after.timestamp < before.timestamp and not request.goes_back:
        raise BuildError(
            f"Downgrade detected: {dates}. Pass --downgrade, which also wipes the user's data, "
            "or --override_timestamp if only the dates are out of order"
        )
    if after.timestamp >= before.timestamp and request.goes_back:
        raise BuildError(f"{flag} needs an older target (no downgrade detected): {dates}")


def _write_contents(job: Job, writer: ZipWriter, key: SigningKey | None) -> None:
    if job.type is PackageType.AB:
        if key is None:
            raise BuildError("an A/B package needs -k NAME: its payload is signed in any case")
        write_ab_package(job, writer, key)
        return
    script = ScriptWriter(job, writer)
    plan = plan_file_package if job.type is PackageType.FILE else plan_block_package
    script.finish(plan(job, writer))


def certificate_as_pem(key: SigningKey) -> bytes:
    return ssl.DER_cert_to_PEM_cert(key.certificate.der).encode()
