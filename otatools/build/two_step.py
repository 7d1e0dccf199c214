"""A two-step package installs the new recovery first, and then updates under it.

Stage 1 checks the device, and starts the new recovery from the boot partition. Stage 2 writes it to
its own partition, and starts it there. Stage 3 is the update, with boot written whole.
"""

from edify.build import Statement, call, comment, equals, if_
from otatools.build.errors import BuildError
from otatools.build.job import Job
from otatools.build.partitions import check_fit
from otatools.build.statements import device_of, flash, partition_type, require
from otatools.build.target_files import MISC_INFO
from updater.package.zip_writer import ZipWriter

_RECOVERY, _FOR_BOOT = "recovery.img", "recovery-two-step.img"


def check_two_step(job: Job) -> None:
    if not (job.running.is_plain or job.running.flag("multistage_support")):
        raise BuildError(
            f"--two_step needs multistage_support=1 in {MISC_INFO} of {job.running.path}"
        )
    if partition_type(job.fstab_entry("misc")) != "EMMC":
        raise BuildError("--two_step keeps its stage in /misc, which must be an EMMC partition")
    recovery = job.target.image("recovery")
    check_fit(job.target, "recovery", recovery.name, recovery.size)
    for_boot = _signed_for_boot(job)
    size = job.target.tree.size(for_boot) if for_boot else recovery.size
    check_fit(job.running, "boot", f"{for_boot or recovery.name}, which --two_step starts,", size)


def _signed_for_boot(job: Job) -> str | None:
    """With verified boot, an image is signed for the partition that it starts from."""
    paths = (f"{folder}/{_FOR_BOOT}" for folder in ("OTA", "IMAGES"))
    return next(filter(job.target.tree.has_file, paths), None)


def in_stages(
    job: Job, writer: ZipWriter, checks: list[Statement], update: list[Statement]
) -> list[Statement]:
    target, misc = job.target, device_of(job, job.fstab_entry("misc"))
    writer.add(_RECOVERY, target.image("recovery").bytes_as_given())
    if signed_for_boot := _signed_for_boot(job):
        writer.add(_FOR_BOOT, target.tree.chunks(signed_for_boot))

    def restart(image: str, partition: str, stage: str, into: str) -> list[Statement]:
        write = flash(job, image, job.fstab_entry(partition))
        return [
            require(write, f"Failed to write the new recovery to {partition}."),
            require(call("set_stage", misc, stage), "Failed to record the stage."),
            call("reboot_now", misc, into),
            call("abort", "Failed to restart."),
        ]

    first = restart(_FOR_BOOT if signed_for_boot else _RECOVERY, "boot", "2/3", "")
    second = [comment("Stage 2/3"), *restart(_RECOVERY, "recovery", "3/3", "recovery")]
    third = [comment("Stage 3/3"), *update, call("set_stage", misc, "")]
    stage = call("get_stage", misc)
    others = if_(equals(stage, "3/3"), third, [comment("Stage 1/3"), *checks, *first])
    return [if_(equals(stage, "2/3"), second, [others])]
