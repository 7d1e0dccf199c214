"""The fourth action: programs on the new partitions run, before anything can boot them.

A partition is mounted read-only at /postinstall. Its program gets the target slot's number and a
descriptor to which it may write lines of "global_progress FRACTION".
"""

import os
import posixpath
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

from updater.base.source import Progress
from updater.device.files import is_below
from updater.device.program import CannotRunProgramError, Program, SandboxRefusal
from updater.engine.attempt import Attempt, failing_as
from updater.engine.status import Status
from updater.engine.strictness import refusal
from updater.images.super.metadata import SLOTS
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import PartitionUpdate
from updater.pipe import read_lines

MOUNT_POINT = "/postinstall"
MAX_LOGGED_LINES = 1000

_DEFAULT_PROGRAM = "postinst"
_LINES_SHOWN = 10
_NOT_FOUND = 127
_PIPE_PATIENCE_SECONDS = 1.0
_CODE_OF_STATUS = {
    3: ErrorCode.kPostinstallBootedFromFirmwareB,
    4: ErrorCode.kPostinstallFirmwareRONotUpdatable,
}


def run_postinstall(attempt: Attempt, partitions: Sequence[PartitionUpdate], wanted: bool) -> None:
    steps = [partition for partition in partitions if partition.run_postinstall]

    def show(index: int, fraction: float) -> None:
        attempt.tell(Status.FINALIZING, index + fraction, len(steps))

    for index, partition in enumerate(steps):
        attempt.stop.check()
        show(index, 0)
        if not wanted:
            attempt.skip(f"{_title(partition)}, because of RUN_POST_INSTALL=0")
            _warn_unless_it_mounts(attempt, partition)
            continue
        path = _program_path(partition)
        try:
            _run_step(attempt, partition, path, partial(show, index))
        except PayloadError as error:
            # Only the program is optional: what does not mount here would not boot either.
            if not partition.postinstall_optional or error.code is ErrorCode.kPostInstallMountError:
                raise
            attempt.warn(f"an optional step failed: {error}")


def _warn_unless_it_mounts(attempt: Attempt, partition: PartitionUpdate) -> None:
    """A phone mounts the partition even if it is to run nothing from it."""
    try:
        with _mounted(attempt, partition):
            pass
    except PayloadError as error:
        attempt.warn(refusal(error.code, str(error)))


def _program_path(partition: PartitionUpdate) -> str:
    relative = partition.postinstall_path or _DEFAULT_PROGRAM
    path = posixpath.normpath(posixpath.join(MOUNT_POINT, relative))
    if relative.startswith("/") or "\0" in path or not is_below(path, MOUNT_POINT):
        message = f"{_title(partition)} is outside its partition"
        raise PayloadError(ErrorCode.kPostinstallRunnerError, message)
    return path


def _run_step(attempt: Attempt, partition: PartitionUpdate, path: str, show: Progress) -> None:
    title = _title(partition)
    with (
        failing_as(ErrorCode.kPostinstallRunnerError, f"run {title}"),
        _mounted(attempt, partition),
    ):
        try:
            status, last_lines = _run(attempt, path, show)
        except CannotRunProgramError as error:
            reason = error.reason if isinstance(error, SandboxRefusal) else error
            if attempt.options.skip_programs:
                attempt.skip(f"{title}: {reason}")
                return
            raise PayloadError(
                ErrorCode.kPostinstallRunnerError,
                f"cannot run {title}: {reason}\nTo go on without it, pass --skip-programs or the "
                "header RUN_POST_INSTALL=0",
            ) from error
    if status:
        how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
        how += " (not found)" if status == _NOT_FOUND else ""
        raise PayloadError(
            _CODE_OF_STATUS.get(status, ErrorCode.kPostinstallRunnerError),
            "\n  ".join([f"{title} {how}", *last_lines]),
        )


def _run(attempt: Attempt, path: str, show: Progress) -> tuple[int, Sequence[str]]:
    last_lines: deque[str] = deque(maxlen=_LINES_SHOWN)
    logged: list[str] = []
    warnings: list[str] = []

    def on_output(line: str) -> None:
        last_lines.append(line)
        if len(logged) < MAX_LOGGED_LINES:
            logged.append(line)

    attempt.log(f"Running {path}")
    with _progress_pipe(show) as status_fd:
        argv = [path, str(SLOTS.index(attempt.target)), str(status_fd)]
        limit = attempt.options.program_time_limit
        program = Program(argv, on_output, status_fd, time_limit=limit, on_warning=warnings.append)
        status = attempt.device.run_program(program)
    for line in logged:  # only now: the log is on the device, which the program had
        attempt.log(f"{path}: {line}")
    for warning in warnings:
        attempt.warn(warning)
    return status, last_lines


@contextmanager
def _mounted(attempt: Attempt, partition: PartitionUpdate) -> Iterator[None]:
    device, name = attempt.device, f"{partition.partition_name}_{attempt.target}"
    with failing_as(ErrorCode.kPostInstallMountError, f"mount {name} for {_title(partition)}"):
        node = name if name in device.physical_partitions() else device.map_partition(name)
        device.mount(node, MOUNT_POINT, partition.filesystem_type or "auto", "ro")
    try:
        yield
    finally:
        device.unmount(MOUNT_POINT)


@contextmanager
def _progress_pipe(show: Progress) -> Iterator[int]:
    read_end, write_end = os.pipe()
    ended = threading.Event()

    def follow() -> None:
        for line in read_lines(read_end):
            word, _, value = line.partition(" ")
            with suppress(ValueError):
                if word == "global_progress" and 0 <= float(value) <= 1 and not ended.is_set():
                    show(float(value))
        os.close(read_end)

    follower = threading.Thread(target=follow, daemon=True)
    follower.start()
    try:
        yield write_end
    finally:
        os.close(write_end)
        follower.join(_PIPE_PATIENCE_SECONDS)  # a child of the program may still hold the pipe
        ended.set()


def _title(partition: PartitionUpdate) -> str:
    path = partition.postinstall_path or _DEFAULT_PROGRAM
    return f"the postinstall program {path} of {partition.partition_name}"
