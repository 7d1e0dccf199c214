"""One update, from its plan to the slot switch, in the caller's process and on an open device.

    with open_device(folder) as device:
        result = apply_request(device, Request("ota.zip"))

Nothing is written until the plan holds. From then until the switch the target slot is unbootable,
and the running slot is never written, so whatever happens a good slot boots. The one exception is
announced: on a Virtual A/B device, recovery may have to write over the running slot.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from updater.block.advice import needs_source_build
from updater.device.base import Device
from updater.engine import downgrade, strictness
from updater.engine.attempt import EXPECTED_ERRORS, Attempt, EngineObserver, Silent, failing_as
from updater.engine.download import download
from updater.engine.plan import InstallPlan, checked_sources, make_plan
from updater.engine.postinstall import run_postinstall
from updater.engine.prefs import PREFS_FOLDER, DevicePrefs
from updater.engine.preparing import after_earlier_update, prepare
from updater.engine.readback import finish_and_verify
from updater.engine.request import Request, open_request
from updater.engine.status import Result, Status
from updater.engine.stopping import Stop
from updater.engine.switch import switch_to_target
from updater.errors import describe
from updater.options import RunOptions
from updater.package.metadata import PackageMetadata
from updater.package.payload.container import PayloadMetadata, read_payload_metadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers
from updater.package.payload.locate import FoundPayload
from updater.package.remote import abort_reads

Switch = Callable[[Device, bool], None]  # is told whether /data must be wiped

# After these, what has been written is not worth going on from.
_SPOILING = frozenset(
    {
        ErrorCode.kPayloadHashMismatchError,
        ErrorCode.kDownloadPayloadPubKeyVerificationError,
        ErrorCode.kNewRootfsVerificationError,
        ErrorCode.kDownloadStateInitializationError,
    }
)


def apply_request(
    device: Device,
    request: Request,
    observer: EngineObserver | None = None,
    options: RunOptions | None = None,
    stop: Stop | None = None,
) -> Result:
    """An update as the main system does it: it resumes from, and saves to, the prefs in /data."""
    try:
        with attempt_on(device, observer, options, stop) as attempt:
            return conclude(attempt, lambda: open_and_apply(attempt, request))
    except PayloadError as error:
        return Result(error.code, str(error))


@contextmanager
def attempt_on(
    device: Device,
    observer: EngineObserver | None = None,
    options: RunOptions | None = None,
    stop: Stop | None = None,
) -> Iterator[Attempt]:
    """Mounts /data for the prefs, and leaves it so."""
    with failing_as(ErrorCode.kError, f"read {PREFS_FOLDER}"):
        device.ensure_mounted(PREFS_FOLDER)
        prefs = DevicePrefs(device.files)
    with failing_as(ErrorCode.kInstallDeviceOpenError):
        attempt = Attempt(
            device, prefs, observer or Silent(), options or RunOptions(), stop or Stop()
        )
    try:
        yield attempt
    finally:
        with suppress(*EXPECTED_ERRORS):  # the journal then stays, and is as good
            prefs.settle()


def conclude(attempt: Attempt, work: Callable[[], ErrorCode]) -> Result:
    """Runs an update, or the rest of one, and turns how it ends into a Result."""
    try:
        with failing_as(ErrorCode.kError):
            return attempt.result(work())
    except PayloadError as error:
        return attempt.result(error.code, str(error))


def apply_payload(
    attempt: Attempt, payload: FoundPayload, switch: Switch = switch_to_target
) -> ErrorCode:
    """Runs the four actions. Raises PayloadError, for `conclude`."""
    attempt.tell(Status.UPDATE_AVAILABLE)
    headers = Headers.of(payload.headers)
    plan = make_plan(attempt, _metadata(attempt, payload, headers), headers)
    payload.check_length(plan.metadata)
    for warning in strictness.missing_headers(headers):
        attempt.warn(warning)
    with _naming_builds(attempt, payload.package):
        plan = after_earlier_update(attempt, plan, headers)
        with checked_sources(attempt, plan) as sources:
            prepare(attempt, plan)
            with discarding_spoiled(attempt):
                begun = download(attempt, plan, sources, payload.source, headers)
                finish_and_verify(attempt, plan, begun)
    attempt.tell(Status.FINALIZING)
    run_postinstall(attempt, plan.partitions, headers.run_postinstall)
    with failing_as(ErrorCode.kPostinstallRunnerError, "record the update"):
        attempt.device.record_build(_new_properties(attempt, plan, payload), attempt.target)
        attempt.progress.save_applied(plan.powerwash, postinstalled=headers.run_postinstall)
    if not (headers.switch_slot or plan.overwrites):
        return ErrorCode.kUpdatedButNotActive
    hand_over(attempt, plan, switch)
    return ErrorCode.kSuccess


def hand_over(attempt: Attempt, plan: InstallPlan, switch: Switch = switch_to_target) -> None:
    attempt.stop.check()
    with failing_as(ErrorCode.kPostinstallRunnerError, f"make slot {attempt.target} active"):
        if plan.room and not plan.overwrites:
            from updater.engine.virtual_ab.steps import allow_boot

            allow_boot(attempt, plan.powerwash)
        switch(attempt.device, plan.powerwash)
    attempt.log(f"Slot {attempt.target} boots next" + (", after a wipe" if plan.powerwash else ""))
    try:
        attempt.progress.drop_checkpoint()
    except EXPECTED_ERRORS as error:  # the update is in, and a stale checkpoint is read back
        attempt.warn(f"the last checkpoint could not be removed: {describe(error)}")
    attempt.tell(Status.FINALIZING, 1)


@contextmanager
def discarding_spoiled(attempt: Attempt) -> Iterator[None]:
    try:
        yield
    except PayloadError as error:
        if error.code in _SPOILING:
            with suppress(*EXPECTED_ERRORS):
                attempt.progress.forget()
        raise


def open_and_apply(attempt: Attempt, request: Request) -> ErrorCode:
    attempt.log(f"Applying {request} to slot {attempt.target}")
    with open_request(attempt, request) as payload:
        return apply_payload(attempt, payload)


def _metadata(attempt: Attempt, payload: FoundPayload, headers: Headers) -> PayloadMetadata:
    """A manifest can be many megabytes, so the one of an unfinished update is not fetched again."""
    cached = attempt.progress.cached_metadata()
    if cached and cached.sha256 == headers.metadata_hash and attempt.progress.is_under_way():
        return cached
    with (
        attempt.stop.waking(lambda: abort_reads(payload.source)),
        failing_as(ErrorCode.kDownloadTransferError, "read the payload"),
    ):
        return read_payload_metadata(payload.source, payload.size or headers.file_size or 0)


@contextmanager
def _naming_builds(attempt: Attempt, package: PackageMetadata) -> Iterator[None]:
    try:
        yield
    except PayloadError as error:
        if error.code is not ErrorCode.kDownloadStateInitializationError:
            raise
        running = attempt.properties.get("ro.build.fingerprint", "an unknown build")
        advice = f"{needs_source_build(package)}. The device runs {running}"
        raise PayloadError(error.code, f"{error}\n{advice}") from error


def _new_properties(attempt: Attempt, plan: InstallPlan, payload: FoundPayload) -> dict[str, str]:
    manifest = plan.metadata.manifest
    found = {downgrade.date_property(p.partition_name): p.version for p in plan.partitions}
    found[downgrade.SECURITY_PATCH] = manifest.security_patch_level
    if manifest.max_timestamp and not manifest.partial_update:
        found[downgrade.BUILD_DATE] = str(manifest.max_timestamp)
    model = attempt.properties.get("ro.product.device")
    claimed = payload.package.installed_properties(model)
    # Later downgrades are judged by these two, so an unsigned word must not move them.
    guarded = downgrade.BUILD_DATE, downgrade.SECURITY_PATCH
    if payload.verify_package and any(claimed[k] != found.get(k) for k in guarded if k in claimed):
        claimed = {key: value for key, value in claimed.items() if key not in guarded}
        claimed |= payload.verify_package().installed_properties(model)
    return {key: value for key, value in (found | claimed).items() if value}
