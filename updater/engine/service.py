"""The daemon's state: one piece of work at a time, and who is told of it.

The device is open only while work is being done on it, and is closed before the result is told.
Suspending is stopping at a checkpoint and remembering the work, so it frees the device too.
"""

import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from updater.device.opening import open_device
from updater.engine import maintenance
from updater.engine.attempt import Attempt, failing_as
from updater.engine.logfile import LogFile
from updater.engine.request import Request
from updater.engine.status import Result, Status
from updater.engine.stopping import Stop
from updater.engine.switch import switch_is_pending
from updater.engine.update import attempt_on, conclude, open_and_apply
from updater.options import RunOptions
from updater.package.payload.errors import ErrorCode, PayloadError


class Audience(Protocol):
    def on_status(self, status: Status, fraction: float) -> None: ...

    def on_result(self, result: Result) -> None: ...

    def on_log(self, line: str) -> None: ...


@dataclass
class _Job:
    work: Callable[[Attempt], ErrorCode]
    options: RunOptions
    stop: Stop = field(default_factory=Stop)
    thread: threading.Thread | None = None
    suspended: bool = False
    switches: bool = True  # whether its success leaves a slot waiting for a reboot
    shown: tuple[Status, float] = Status.UPDATE_AVAILABLE, 0.0


class Service:
    """Its methods may be called from any thread, and raise PayloadError to refuse."""

    def __init__(self, device_folder: Path | None, audience: Audience) -> None:
        self._folder = device_folder
        self._audience = audience
        self._requests = threading.Lock()  # held for the whole of a call
        self._news = threading.RLock()  # held while the status changes and is told
        self._job: _Job | None = None

    @property
    def is_busy(self) -> bool:
        with self._news:
            return self._job is not None

    @contextmanager
    def steady_status(self) -> Iterator[tuple[Status, float, bool]]:
        """Yields the status, its fraction and whether it is suspended, and holds back all news."""
        with self._requests, self._news:
            if job := self._job:
                yield *job.shown, job.suspended
            else:
                yield Status.UPDATED_NEED_REBOOT if self._is_pending() else Status.IDLE, 0.0, False

    def apply_payload(self, request: Request, options: RunOptions) -> None:
        with self._requests:
            self._require_idle()
            self._require_no_switch()
            self._start(_Job(lambda attempt: open_and_apply(attempt, request), options))

    def switch_slot(self, request: Request | None, options: RunOptions) -> None:
        with self._requests:
            self._require_idle()
            self._start(_Job(lambda attempt: maintenance.switch_slot(attempt, request), options))

    def merge(self) -> None:
        with self._requests:
            self._require_idle()
            shown = Status.CLEANUP_PREVIOUS_UPDATE, 0.0
            self._start(_Job(maintenance.merge, RunOptions(), switches=False, shown=shown))

    def suspend(self) -> None:
        with self._requests:
            job = self._ongoing("suspend")
            job.suspended = True
            self._halt(job)
            self._ongoing("suspend")  # it may have finished instead

    def resume(self) -> None:
        with self._requests:
            if (job := self._ongoing("resume")).suspended:
                self._start(_Job(job.work, job.options, switches=job.switches, shown=job.shown))

    def cancel(self) -> None:
        with self._requests:
            job = self._ongoing("cancel")
            self._halt(job)
            if self._job is job:  # it was suspended
                self._finish(Result(ErrorCode.kUserCanceled, "the update was canceled"))

    def reset_status(self) -> None:
        with self._requests, self._idle_attempt() as attempt:
            attempt.log("Resetting the status")
            maintenance.reset_status(attempt)
        self._audience.on_status(Status.IDLE, 0.0)

    def switch_back(self) -> None:
        with self._requests, self._idle_attempt() as attempt:
            attempt.log(f"Slot {attempt.source} is to boot next")
            maintenance.undo_switch(attempt)
        self._audience.on_status(Status.IDLE, 0.0)

    def check_applicable(self, request: Request) -> Result:
        def check(attempt: Attempt) -> ErrorCode:
            maintenance.check_applicable(attempt, request)
            return ErrorCode.kSuccess

        with self._requests, self._idle_attempt() as attempt:
            return conclude(attempt, lambda: check(attempt))

    def allocate(self, request: Request) -> int:
        with self._requests:
            self._require_idle()
            self._require_no_switch()
            with self._idle_attempt() as attempt:
                return maintenance.allocate(attempt, request)

    def _require_idle(self) -> None:
        if self.is_busy:
            raise PayloadError(
                ErrorCode.kUpdateProcessing,
                "Already processing an update, cancel it first (--cancel), or wait (--follow)",
            )

    def _require_no_switch(self) -> None:
        if self._is_pending():
            raise PayloadError(
                ErrorCode.kUpdateAlreadyInstalled,
                "An update already applied, waiting for reboot. Run `recovery reboot`, or take "
                "it back with --reset_status",
            )

    def _is_pending(self) -> bool:
        with failing_as(ErrorCode.kInstallDeviceOpenError), open_device(self._folder) as device:
            return switch_is_pending(device)

    def _ongoing(self, verb: str) -> _Job:
        with self._news:
            if self._job is None:
                raise PayloadError(ErrorCode.kError, f"No ongoing update to {verb}")
            return self._job

    def _start(self, job: _Job) -> None:
        job.thread = threading.Thread(target=self._run, args=[job])
        with self._news:
            self._job = job
        job.thread.start()

    def _halt(self, job: _Job) -> None:
        job.stop.request()
        if job.thread:
            job.thread.join()

    def _run(self, job: _Job) -> None:
        result = None
        try:
            with self._attempt(job) as attempt:
                result = conclude(attempt, lambda: job.work(attempt))
        except PayloadError as error:
            result = result or Result(error.code, str(error))  # all that counts was synced
        except Exception as error:  # our own bug must not leave the followers waiting
            traceback.print_exc()
            result = Result(ErrorCode.kError, f"internal error: {error!r}")
        if not (job.suspended and result.code is ErrorCode.kUserCanceled):
            self._finish(result)

    def _finish(self, result: Result) -> None:
        with self._news:
            switched = result.code is ErrorCode.kSuccess and self._job and self._job.switches
            self._job = None
            self._audience.on_status(Status.UPDATED_NEED_REBOOT if switched else Status.IDLE, 0.0)
            self._audience.on_result(result)

    @contextmanager
    def _idle_attempt(self) -> Iterator[Attempt]:
        self._require_idle()
        with self._attempt(None) as attempt:
            yield attempt

    @contextmanager
    def _attempt(self, job: _Job | None) -> Iterator[Attempt]:
        def on_status(status: Status, fraction: float) -> None:
            with self._news:
                if job:
                    job.shown = status, fraction
                self._audience.on_status(status, fraction)

        def on_log(line: str) -> None:
            log.write(line)
            self._audience.on_log(line)

        with failing_as(ErrorCode.kError), open_device(self._folder) as device:
            log, observer = LogFile(device), _Observer(on_status, on_log)
            options, stop = (job.options, job.stop) if job else (None, None)
            with attempt_on(device, observer, options, stop) as attempt:
                yield attempt


@dataclass(frozen=True)
class _Observer:
    on_status: Callable[[Status, float], None]
    on_log: Callable[[str], None]
