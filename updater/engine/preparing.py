"""Between the plan and the download: an earlier update is settled, and the target slot laid out."""

from updater.device.base import SUPER
from updater.engine.attempt import Attempt, failing_as
from updater.engine.plan import InstallPlan, checked_sources, labels_of, make_plan
from updater.engine.switch import claim_target
from updater.images.super.metadata import MetadataError
from updater.images.super.slots import read_slot, write_slot
from updater.package.payload.errors import ErrorCode
from updater.package.payload.headers import Headers
from updater.package.payload.manifest import is_incremental


def after_earlier_update(attempt: Attempt, plan: InstallPlan, headers: Headers) -> InstallPlan:
    """Merges the snapshots that the device runs from, once this payload is known to apply."""
    if not attempt.device.has_virtual_ab:
        return plan
    from updater.engine.virtual_ab import steps

    with failing_as(ErrorCode.kInstallDeviceOpenError, "settle the last update"):
        if not steps.awaits_merge(attempt):
            return plan
        manifest = plan.metadata.manifest
        is_full = not (is_incremental(manifest) or manifest.partial_update)
        with checked_sources(attempt, plan):
            pass
        steps.merge_before_update(attempt, may_give_up=attempt.in_recovery and is_full)
    return make_plan(attempt, plan.metadata, headers)


def prepare(attempt: Attempt, plan: InstallPlan) -> None:
    """Afterwards the target slot is unbootable, and the checkpoint says where to go on."""
    progress, was_laid_out = attempt.progress, is_laid_out(attempt, plan)
    resumed = was_laid_out and progress.resume(plan.metadata)
    if plan.room:
        from updater.engine.virtual_ab import steps

        resumed = resumed and steps.can_resume(attempt, labels_of(attempt, plan))
        steps.announce_overwrite(attempt, plan.room)
    if resumed:
        attempt.log(f"Resuming at operation {progress.checkpoint.next_operation}")
    attempt.stop.check()
    with failing_as(ErrorCode.kDownloadWriteError, f"mark slot {attempt.target} unbootable"):
        claim_target(attempt.device)
        if plan.room:
            steps.forbid_boot(attempt)
    if not resumed:
        with failing_as(ErrorCode.kDownloadWriteError, "save the update's state"):
            progress.begin(plan.metadata)
        if not (plan.room and was_laid_out):  # or else space that was reserved would be let go
            lay_out(attempt, plan)


def is_laid_out(attempt: Attempt, plan: InstallPlan) -> bool:
    if plan.room:
        from updater.engine.virtual_ab.steps import is_prepared

        with failing_as(ErrorCode.kInstallDeviceOpenError, "read the snapshots' state"):
            return is_prepared(attempt, plan.room)
    if plan.layout is None:
        return True
    with attempt.device.open_partition(SUPER) as super_partition:
        try:
            return plan.layout == read_slot(super_partition, attempt.target)
        except MetadataError:
            return False


def lay_out(attempt: Attempt, plan: InstallPlan) -> None:
    if attempt.device.has_virtual_ab:
        from updater.engine.virtual_ab import steps

        with failing_as(ErrorCode.kInstallDeviceOpenError, "prepare the new slot"):
            steps.prepare(attempt, plan.room)
    if plan.layout and not plan.room:
        with (
            failing_as(ErrorCode.kInstallDeviceOpenError, "write the new slot's table to super"),
            attempt.device.open_partition(SUPER, writable=True) as super_partition,
        ):
            for name in plan.layout.partitions:
                if name.endswith(f"_{attempt.target}"):
                    attempt.device.unmap_partition(name)
            write_slot(super_partition, attempt.target, plan.layout)
