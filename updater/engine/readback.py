"""The third action: what the device must make itself is written, and then all is read back."""

import hashlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from updater.base.block_device import CHUNK_SIZE, BlockDevice
from updater.engine.attempt import Attempt, failing_as
from updater.engine.hashing import PartitionHash, check_new_partition, hash_partitions
from updater.engine.labels import LabelledTarget, make_lasting
from updater.engine.plan import InstallPlan, open_slot, open_targets
from updater.engine.status import Status
from updater.engine.verity import Verity
from updater.images.cow.format import CowError
from updater.package.payload.errors import ErrorCode, PayloadError

_VERITY_WRITES_PER_CHECKPOINT = 4  # each stands for some 32 MiB read
_VERITY_SHARE = 0.5


def finish_and_verify(
    attempt: Attempt,
    plan: InstallPlan,
    begun: Mapping[str, PartitionHash] | None = None,
    *,
    is_finished: bool = False,
) -> None:
    """Goes on from `begun`. An update that `is_finished` has its verity data."""
    attempt.tell(Status.VERIFYING)
    share = 0.0 if is_finished else _finish(attempt, plan)
    with (
        open_slot(attempt.device, attempt.target, plan.copied, writable=True) as targets,
        failing_as(ErrorCode.kFilesystemCopierError, "copy from the running slot"),
    ):
        copies = {name: _copy(attempt, name, targets[name]) for name in plan.copied}
    names = [*(partition.partition_name for partition in plan.partitions), *plan.copied]
    with (
        _damage_spoiling(),
        open_slot(attempt.device, attempt.target, names) as targets,
        failing_as(ErrorCode.kFilesystemVerifierError, f"read slot {attempt.target} back"),
    ):
        _verify(attempt, plan, targets, copies, begun or {}, share)
    attempt.tell(Status.VERIFYING, 1)


def _finish(attempt: Attempt, plan: InstallPlan) -> float:
    """Returns the share of the progress that it has taken."""
    verities = [(each, Verity.of(each, plan.block_size)) for each in plan.partitions]
    before, total = 0, sum(verity.steps for _, verity in verities)
    with _damage_spoiling(), open_targets(attempt, plan) as targets:
        for partition, verity in verities:
            target, steps = targets[partition.partition_name], verity.steps
            start = min(max(attempt.progress.checkpoint.verity_steps - before, 0), steps)
            with failing_as(ErrorCode.kVerityCalculationError, "write the hash tree and the FEC"):
                for count, done in enumerate(verity.write(target, start), 1):
                    is_due = attempt.stop.requested or not count % _VERITY_WRITES_PER_CHECKPOINT
                    if done == steps or is_due:
                        make_lasting(target, len(partition.operations) + done)
                        attempt.progress.save_verity(before + done)
                    attempt.stop.check()
                    attempt.tell(Status.VERIFYING, _VERITY_SHARE * (before + done), total)
            before += steps
            if isinstance(target, LabelledTarget):
                with failing_as(ErrorCode.kDownloadWriteError, f"finish the COW of {target.name}"):
                    target.finish()
    return _VERITY_SHARE if total else 0.0


@contextmanager
def _damage_spoiling() -> Iterator[None]:
    """A COW that cannot be read is as bad as a partition that reads back wrong."""
    try:
        yield
    except PayloadError as error:
        if not isinstance(error.__cause__, CowError):
            raise
        raise PayloadError(ErrorCode.kNewRootfsVerificationError, str(error)) from error


def _copy(attempt: Attempt, name: str, target: BlockDevice) -> tuple[int, bytes]:
    """Returns the size and SHA-256. It writes only what differs, so a second run costs little."""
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
    begun: Mapping[str, PartitionHash],
    share: float,
) -> None:
    def on_progress(done: int, total: int) -> None:
        attempt.stop.check()
        attempt.tell(Status.VERIFYING, share * total + (1 - share) * done, total)

    sizes = {each.partition_name: each.new_partition_info.size for each in plan.partitions}
    sizes |= {name: size for name, (size, _) in copies.items()}
    prefixes = [(targets[name], sizes[name], begun.get(name, PartitionHash())) for name in sizes]
    digests = hash_partitions(prefixes, on_progress)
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
