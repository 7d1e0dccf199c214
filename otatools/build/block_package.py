"""Plans a block-based package, whose script runs a transfer list on each file system."""

from edify.build import Statement, call, equals, or_
from edify.syntax import Node
from otatools.build.errors import BuildError
from otatools.build.image import Image
from otatools.build.job import Job
from otatools.build.op_list import Layout, make_op_list
from otatools.build.partitions import check_fit
from otatools.build.patches import MAX_PATCHED_FILE_SIZE
from otatools.build.raw_partition import plan_raw_partition
from otatools.build.script import ScriptPlan, Step
from otatools.build.statements import device_of, require
from otatools.build.target_files import VOLUMES
from otatools.build.transfer_list import BlockUpdate, TransferListWriter
from updater.block.ranges import BLOCK_SIZE, Ranges
from updater.images.detect import detect_file_system
from updater.images.super.op_list import OP_LIST_NAME
from updater.package.zip_writer import ZipWriter

_SDK_BLOCKS = 21


def plan_block_package(job: Job, writer: ZipWriter) -> ScriptPlan:
    if job.sdk < _SDK_BLOCKS:
        raise BuildError(
            f"the build's updater is of API level {job.sdk}, and block-based packages need "
            f"{_SDK_BLOCKS} (Android 5). Use --type file"
        )
    plan = ScriptPlan()
    before, after = Layout.of(job.source) if job.source else None, Layout.of(job.target)
    if before and bool(before.limits) != bool(after.limits):
        raise BuildError("only one of the two builds has dynamic partitions. Build a full package")
    by_blocks = [name for name in job.images if _goes_by_blocks(job, name)]
    # A partition that shrinks is patched while it still has all of its source.
    shrinking = [name for name in by_blocks if before and before.shrinks(name, after)]
    for name in shrinking:
        _plan_partition(job, writer, plan, name, shrinks=True)
    if after.limits and (op_list := make_op_list(before, after)):
        writer.add(OP_LIST_NAME, op_list)
        resize = call("update_dynamic_partitions", call("package_extract_file", OP_LIST_NAME))
        plan.steps.append(Step(0, [require(resize, "Failed to update the dynamic partitions.")]))
    for name in job.images:
        if name not in by_blocks:
            plan_raw_partition(job, writer, plan, name)
        elif name not in shrinking:
            _plan_partition(job, writer, plan, name, shrinks=False)
    return plan


def _goes_by_blocks(job: Job, name: str) -> bool:
    image = job.target.image(name)
    if name in VOLUMES or name in job.target.group_of or image.size > MAX_PATCHED_FILE_SIZE:
        return True
    return image.size == image.padded_size and bool(detect_file_system(image.data))


def _plan_partition(
    job: Job, writer: ZipWriter, plan: ScriptPlan, name: str, shrinks: bool
) -> None:
    new, old = job.target.image(name), job.source_image(name)
    check_fit(job.target, name, f"{new.name}, in whole blocks,", new.padded_size)
    update = TransferListWriter(job, writer, name).run()
    script = _PartitionScript(job, name, update)
    # Once a partition has shrunk, its list cannot run again: some of its source is gone.
    done = [script.holds(new, new.whole)] if shrinks else []
    statements: list[Statement] = [
        call("ui_print", f"{'Patching' if old else 'Writing'} {name} image..."),
        require(
            or_(*done, script.run("block_image_update")),
            script.error(1, f"Failed to update {name} image."),
        ),
    ]
    if old:
        plan.checks += script.checks(old, done)
        plan.need_cache(update.most_stashed_blocks * BLOCK_SIZE)
        wrong = script.error(2, f"{name} partition has unexpected contents after OTA update")
        statements.append(require(script.holds(new, new.whole), wrong))
    plan.steps.append(Step(update.blocks_written * BLOCK_SIZE, statements))


class _PartitionScript:
    def __init__(self, job: Job, name: str, update: BlockUpdate) -> None:
        self._name, self._update = name, update
        is_logical = name in job.target.group_of
        self._device = (
            call("map_partition", name) if is_logical else device_of(job, job.fstab_entry(name))
        )

    def run(self, function: str) -> Node:
        update = self._update
        transfer_list = call("package_extract_file", update.transfer_list)
        return call(function, self._device, transfer_list, update.new_data, update.patch_data)

    def holds(self, image: Image, ranges: Ranges) -> Node:
        return equals(call("range_sha1", self._device, str(ranges)), image.sha1(ranges))

    def error(self, number: int, message: str) -> str:
        """Android numbers system's errors from 1000, and those of all others from 2000."""
        return f"E{number + (1000 if self._name == 'system' else 2000)}: {message}"

    def checks(self, old: Image, done: list[Node]) -> list[Statement]:
        """`done` has the test of a finished partition, if it is one that shrinks."""
        update, conditions = self._update, []
        if update.unchanged:
            conditions.append(self.holds(old, update.unchanged))
        if update.read:
            # Reading past the end fails. So the list is not tried on an untouched partition that
            # has yet to grow, nor the source's hash on one that may have shrunk already.
            known = done or [self.holds(old, update.read)]
            conditions.append(or_(*known, self.run("block_image_verify")))
        wrong = self.error(4, f"{self._name} partition has unexpected contents")
        return [require(condition, wrong) for condition in conditions]
