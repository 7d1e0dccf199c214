"""What can be asked of the engine besides an update: checks, the merge, and undoing the switch."""

from updater.device.base import Device
from updater.device.slots import read_boot_control, running_slot, write_boot_control
from updater.engine.attempt import Attempt, failing_as
from updater.engine.layout import NoSpaceError
from updater.engine.plan import InstallPlan, checked_sources, make_plan
from updater.engine.postinstall import run_postinstall
from updater.engine.preparing import after_earlier_update, is_laid_out, lay_out
from updater.engine.readback import finish_and_verify
from updater.engine.request import Request, open_request
from updater.engine.status import Result, Status
from updater.engine.switch import claim_target, switch_back, switch_is_pending
from updater.engine.update import attempt_on, conclude, discarding_spoiled, hand_over
from updater.package.payload.container import PayloadMetadata, read_payload_metadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers


def check_applicable(attempt: Attempt, request: Request) -> None:
    """Raises what an update would before its first write. The payload's metadata is enough."""
    with checked_sources(attempt, _plan(attempt, request)):
        attempt.log(f"{request} applies to slot {attempt.target}")


def allocate(attempt: Attempt, request: Request) -> int:
    """Lays out the target slot and its snapshots. Returns 0, or else the bytes needed."""
    metadata, headers = _read(attempt, request)
    try:
        plan = after_earlier_update(attempt, make_plan(attempt, metadata, headers), headers)
    except NoSpaceError as error:
        return error.required
    if not is_laid_out(attempt, plan):
        claim_target(attempt.device)
        attempt.progress.forget()
        lay_out(attempt, plan)
    return 0


def reset_status(attempt: Attempt) -> None:
    """Takes back a pending switch and its wipe, and has the next update start afresh."""
    undo_switch(attempt)
    attempt.progress.forget()
    if attempt.device.has_virtual_ab:
        from updater.engine.virtual_ab.steps import discard_unbooted

        discard_unbooted(attempt)


def undo_switch(attempt: Attempt) -> None:
    """Keeps the update, for a later switch."""
    if not attempt.device.has_virtual_ab:
        switch_back(attempt.device)
        return
    from updater.engine.virtual_ab import steps

    if switch_is_pending(attempt.device):
        steps.require_way_back(attempt)
    switch_back(attempt.device)
    steps.forbid_boot(attempt)


def merge(attempt: Attempt) -> ErrorCode:
    """Succeeds as well if there is nothing to merge."""
    if attempt.device.has_virtual_ab:
        from updater.engine.virtual_ab.steps import clean_up

        clean_up(attempt)
    return ErrorCode.kSuccess


def keep_running_slot(device: Device) -> Result:
    """Does what a system that has booted well does: it marks its slot successful, and merges."""
    write_boot_control(device, read_boot_control(device).with_successful(running_slot(device)))
    with attempt_on(device) as attempt:
        return conclude(attempt, lambda: merge(attempt))


def switch_slot(attempt: Attempt, request: Request | None) -> ErrorCode:
    """Makes an applied update the next to boot, after reading it back once more."""
    applied = attempt.progress.applied()
    if applied is None:
        raise PayloadError(
            ErrorCode.kError,
            f"slot {attempt.target} holds no finished update to switch to; apply one first",
        )
    if request and _read(attempt, request)[0].sha256 != applied.metadata.sha256:
        raise PayloadError(
            ErrorCode.kError, f"slot {attempt.target} holds another update than {request}"
        )
    # The patch level was judged when the update was applied.
    headers = Headers(powerwash=applied.powerwash, spl_downgrade=True)
    plan = make_plan(attempt, applied.metadata, headers)
    if plan.room and not is_laid_out(attempt, plan):
        message = f"the snapshots of slot {attempt.target} have been discarded; apply it again"
        raise PayloadError(ErrorCode.kError, message)
    claim_target(attempt.device)
    with discarding_spoiled(attempt):
        finish_and_verify(attempt, plan, is_finished=bool(plan.room))
    attempt.tell(Status.FINALIZING)
    if not applied.postinstalled:
        run_postinstall(attempt, plan.partitions, wanted=True)
        attempt.progress.save_applied(plan.powerwash, postinstalled=True)
    hand_over(attempt, plan)
    return ErrorCode.kSuccess


def _plan(attempt: Attempt, request: Request) -> InstallPlan:
    return make_plan(attempt, *_read(attempt, request))


def _read(attempt: Attempt, request: Request) -> tuple[PayloadMetadata, Headers]:
    with (
        open_request(attempt, request) as payload,
        failing_as(ErrorCode.kDownloadTransferError, "read the payload"),
    ):
        return read_payload_metadata(payload.source), Headers.of(payload.headers)
