"""The third action: what the device must make itself is written, and then all is read back."""

import hashlib
from collections.abc import Mapping

from updater.base.block_device import CHUNK_SIZE, BlockDevice
from updater.engine.attempt import Attempt, failing_as
from updater.engine.hashing import check_new_partition, hash_partitions
from updater.engine.plan import InstallPlan, open_slot
from updater.engine.status import Status
from updater.engine.verity import Verity
from updater.package.payload.errors import ErrorCode, PayloadError

_VERITY_WRITES_PER_CHECKPOINT = 4  # each stands for some 32 MiB read


def finish_and_verify(attempt: Attempt, plan: InstallPlan) -> None:
    attempt.tell(Status.VERIFYING)
    verities = {each.partition_name: Verity.of(each, plan.block_size) for each in plan.partitions}
    share = 0.5 if any(verity.steps for verity in verities.values()) else 0.0
    names = [*verities, *plan.copied]
    with open_slot(attempt.device, attempt.target, names, writable=True) as targets:
        with failing_as(ErrorCode.kVerityCalculationError, "write the hash tree and the FEC"):
            _write_verity(attempt, verities, targets, share)
        with failing_as(ErrorCode.kFilesystemCopierError, "copy from the running slot"):
            copies = {name: _copy(attempt, name, targets[name]) for name in plan.copied}
        with failing_as(ErrorCode.kFilesystemVerifierError, f"read slot {attempt.target} back"):
            _verify(attempt, plan, targets, copies, share)
    attempt.tell(Status.VERIFYING, 1)


def _write_verity(
    attempt: Attempt,
    verities: Mapping[str, Verity],
    targets: Mapping[str, BlockDevice],
    share: float,
) -> None:
    before, total = 0, sum(verity.steps for verity in verities.values())
    for name, verity in verities.items():
        steps = verity.steps
        start = min(max(attempt.progress.checkpoint.verity_steps - before, 0), steps)
        for count, done in enumerate(verity.write(targets[name], start), 1):
            if done == steps or attempt.stop.requested or not count % _VERITY_WRITES_PER_CHECKPOINT:
                targets[name].sync()
                attempt.progress.save_verity(before + done)
            attempt.stop.check()
            attempt.tell(Status.VERIFYING, share * (before + done), total)
        before += steps


def _copy(attempt: Attempt, name: str, target: BlockDevice) -> tuple[int, bytes]:
    """The size and the SHA-256. Only what differs is written, so a second run costs little."""
    attempt.log(f"Copying {name}, which this partial update leaves out")
    digest = hashlib.sha256()
    with attempt.device.open_partition(f"{name}_{attempt.source}") as source:
        for index, chunk in enumerate(source.chunks()):
            attempt.stop.check()
            digest.update(chunk)
            if target.read(index * CHUNK_SIZE, len(chunk)) != chunk:
                target.write(index * CHUNK_SIZE, chunk)
    target.sync()
    return source.size, digest.digest()


def _verify(
    attempt: Attempt,
    plan: InstallPlan,
    targets: Mapping[str, BlockDevice],
    copies: Mapping[str, tuple[int, bytes]],
    share: float,
) -> None:
    def on_progress(done: int, total: int) -> None:
        attempt.stop.check()
        attempt.tell(Status.VERIFYING, share * total + (1 - share) * done, total)

    sizes = {each.partition_name: each.new_partition_info.size for each in plan.partitions}
    sizes |= {name: size for name, (size, _) in copies.items()}
    digests = hash_partitions([(targets[name], size) for name, size in sizes.items()], on_progress)
    found = dict(zip(sizes, digests, strict=True))
    for partition in plan.partitions:
        check_new_partition(partition, found[partition.partition_name])
    for name, (_, digest) in copies.items():
        if found[name] != digest:
            raise PayloadError(
                ErrorCode.kNewRootfsVerificationError,
                f"the copy of {name} reads back differently; the storage may be failing",
            )
    attempt.log(f"Verified {', '.join(sizes)} in slot {attempt.target}")
