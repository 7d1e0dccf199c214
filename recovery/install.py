"""Verifies one package, hands it to its updater, and says how that went.

The package is opened once. Nothing in it is read as a zip, let alone run, before the signature
over that same open file holds. A write to that file, from then until the end, fails the install.
"""

import os
import signal
import stat
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import BinaryIO

from edify.text import printable
from keys.errors import KeysError, SignatureError
from recovery import logs
from recovery.builtin_updater import BuiltinUpdater
from recovery.events import Phase
from recovery.listener import UpdaterListener
from recovery.outcome import Next, Outcome
from recovery.package_checks import check_boot_reason, check_patch_level, is_wipe_package
from recovery.progress import InstallBar
from recovery.refusals import check_recovery_takes, duplicates_gap
from recovery.session import Session
from recovery.updater_process import run_update_binary
from recovery.wipe import wipe_cache
from recovery.wipe_ab import erase_partitions, partitions_to_erase
from updater.base.source import FileSource
from updater.device.bcb import read_bcb, write_bcb
from updater.device.remarks import Remark, RemarkKind
from updater.device.trust import verify_for_device
from updater.errors import (
    EXHAUSTION,
    DeviceError,
    DuplicateEntryError,
    PackageError,
    UpdaterError,
    describe,
)
from updater.package.archive import Archive
from updater.package.kind import is_ab
from updater.package.layout import layout_problem
from updater.package.metadata import read_metadata
from updater.pipe import Verb

ABORTED = "Installation aborted"

_WORK_ARGUMENTS = "--update_package", "--wipe_", "--prompt_and_wipe_data"
_Stamp = tuple[int, int] | None


class InstallErrorCode(IntEnum):
    """Holds recovery's numbers for the "error:" line of last_install."""

    LOW_BATTERY = 20
    ZIP_VERIFICATION_FAILURE = 21
    ZIP_OPEN_FAILURE = 22
    BOOT_REASON_IN_BLOCKLIST = 23
    MAP_FILE_FAILURE = 26
    UPDATE_BINARY_COMMAND_FAILURE = 28


@dataclass(frozen=True)
class InstallResult:
    outcome: Outcome
    wants_retry: bool = False
    reboot_to: str | None = None  # the package has asked for a reboot before it is done

    @property
    def next_boot(self) -> Next | None:
        """Returns the restart that the package asked for, if it has another stage to run."""
        return None if self.reboot_to is None else Next.restart_to(self.reboot_to)


def install_from_path(
    session: Session,
    path: str,
    *,
    retry_count: int = 0,
    then_wipe_cache: bool = False,
    is_unattended: bool = False,
) -> InstallResult:
    """Installs a package that is on the device. It `is_unattended` unless picked in the menu."""

    def open_package() -> BinaryIO:
        try:
            return session.device.open_package(path)
        except FileNotFoundError as error:
            raise DeviceError(
                f"the device has no file {path}. Put it there with `recovery push`, or install a "
                "file of this machine with `recovery install`"
            ) from error

    return _Install(session, path, retry_count, is_unattended).run(open_package, then_wipe_cache)


def install_from_file(session: Session, package: BinaryIO, name: str) -> InstallResult:
    """Installs, and closes, a package that is already open. `name` goes in last_install."""
    return _Install(session, name, retry_count=0).run(lambda: package, then_wipe_cache=False)


class _Install:
    def __init__(
        self, session: Session, name: str, retry_count: int, is_unattended: bool = False
    ) -> None:
        self._session = session
        self._device = session.device
        self._name = name
        self._retry_count = retry_count
        self._is_unattended = is_unattended
        self._bar = InstallBar(session.emit)
        self._listener = UpdaterListener(session, self._bar)
        self._code_if_failed = InstallErrorCode.LOW_BATTERY
        self._report: list[str] = []

    def run(self, open_package: Callable[[], BinaryIO], then_wipe_cache: bool) -> InstallResult:
        started, listener = time.monotonic(), self._listener
        try:
            outcome = self._verify_and_install(open_package)
        except (UpdaterError, KeysError, OSError, *EXHAUSTION) as error:
            self._report.append(f"error: {self._code_if_failed.value}")
            cause = "signature verification failed" if isinstance(error, SignatureError) else None
            outcome = Outcome(False, f"{ABORTED}: {cause}" if cause else ABORTED, describe(error))
        outcome = replace(
            outcome,
            warnings=listener.sent(Verb.WARN),
            skipped=listener.sent(Verb.SKIPPED),
            remarks=listener.remarks,
        )
        if outcome.success and (targets := listener.sent(Verb.REBOOT)):
            summary = "The package restarts the device"
            return InstallResult(replace(outcome, summary=summary), reboot_to=targets[0])
        self._save_last_install(outcome.success, round(time.monotonic() - started))
        if outcome.success and (then_wipe_cache or listener.sent(Verb.WIPE_CACHE)):
            outcome = self._wipe_cache_after(outcome)
        return InstallResult(outcome, wants_retry=bool(listener.sent(Verb.RETRY_UPDATE)))

    def _verify_and_install(self, open_package: Callable[[], BinaryIO]) -> Outcome:
        session = self._session
        session.begin(Phase.VERIFYING, self._name)
        # An install that was interrupted must go on, whatever the battery says.
        if not self._retry_count and (problem := self._device.battery_problem()):
            raise DeviceError(problem)
        if self._is_unattended and not self._retry_count:
            self._code_if_failed = InstallErrorCode.BOOT_REASON_IN_BLOCKLIST
            check_boot_reason(self._device)
        self._code_if_failed = InstallErrorCode.MAP_FILE_FAILURE
        with ExitStack() as stack:
            updater = stack.enter_context(closing(BuiltinUpdater(session)))
            file = stack.enter_context(open_package())
            source = FileSource(file.fileno())
            stamp = _write_stamp(source)

            def close_package() -> None:
                """A wipe must follow this, since the package may be on one of its volumes."""
                if not file.closed:
                    self._require_unchanged(source, stamp, "What was installed cannot be trusted")
                    stack.close()

            self._code_if_failed = InstallErrorCode.ZIP_VERIFICATION_FAILURE
            if session.checks_signatures:
                signer = verify_for_device(self._device, source, self._bar.verified)
                session.log(f"Whole-file signature verified with {signer.description}")
            self._bar.verified(1.0)
            self._require_unchanged(source, stamp, "Nothing was installed")
            return self._install(source, updater, close_package)

    def _install(
        self, source: FileSource, updater: BuiltinUpdater, close_package: Callable[[], None]
    ) -> Outcome:
        session = self._session
        self._code_if_failed = InstallErrorCode.ZIP_OPEN_FAILURE
        package = self._open(source)
        metadata = read_metadata(package)
        self._code_if_failed = InstallErrorCode.UPDATE_BINARY_COMMAND_FAILURE
        if is_wipe_package(metadata, self._device):
            locations = partitions_to_erase(self._device, package)
            close_package()
            return erase_partitions(session, locations, self._name)
        if warning := check_patch_level(package, self._device):
            self._listener.warn(warning)
        if problem := layout_problem(package.name, package.entries):
            raise PackageError(problem)
        check_recovery_takes(self._device, package, metadata)
        session.begin(Phase.INSTALLING, self._name)
        for side, when in ("source", "pre"), ("target", "post"):
            if (build := metadata.get(f"{when}-build-incremental")) is not None:
                self._report.append(f"{side}_build: {build}")
        self._set_up_mounts()
        if has_payload := is_ab(package, metadata):
            from recovery.install_ab import install_ab

            updater.close()
            outcome = install_ab(session, package, metadata, self._listener, close_package)
        else:
            outcome = self._run_updater(package, source.fileno(), updater)
        close_package()
        if outcome.success and not self._listener.sent(Verb.REBOOT):
            if not has_payload:
                model = self._device.properties().get("ro.product.device")
                self._device.record_build(metadata.installed_properties(model))
            self._bar.complete()
        return outcome

    def _open(self, source: FileSource) -> Archive:
        try:
            return Archive(source, self._name)
        except DuplicateEntryError:
            if gap := duplicates_gap(self._device.android):
                self._listener.on_remark(Remark(RemarkKind.UNSUPPORTED, "duplicate entries", gap))
            raise

    def _require_unchanged(self, source: FileSource, stamp: _Stamp, consequence: str) -> None:
        if _write_stamp(source) != stamp:
            self._code_if_failed = InstallErrorCode.ZIP_VERIFICATION_FAILURE
            raise PackageError(
                f"{self._name} was written to after its verification began. {consequence}. Copy "
                "it again, to a path that neither its script nor another program writes to"
            )

    def _run_updater(self, package: Archive, package_fd: int, updater: BuiltinUpdater) -> Outcome:
        if self._retry_count:
            self._session.print(f"Retry attempt: {self._retry_count}")
        status = run_update_binary(
            self._session, package, package_fd, self._retry_count > 0, self._listener, updater
        )
        if status or self._listener.sent(Verb.RETRY_UPDATE):
            return self._failure(status)
        self._device.sync()
        errors = "\n".join(self._listener.sent(Verb.EXPLAIN))
        return Outcome(True, "Install complete" + ", but with errors" * bool(errors), errors)

    def _set_up_mounts(self) -> None:
        """A package expects /cache mounted, and no other volume."""
        device = self._device
        for entry in device.fstab:
            if entry.mount_point != "/cache" and entry.mount_point in device.mounts():
                try:
                    device.unmount(entry.mount_point)
                except OSError as error:  # on a real device, the one that holds the package
                    self._session.log(f"{entry.mount_point} stays mounted: {describe(error)}")
        self._session.attempt("mount /cache", lambda: device.ensure_mounted("/cache"))

    def _failure(self, status: int) -> Outcome:
        if status < 0:
            how = f"killed by signal {-status}: {signal.strsignal(-status)}"
        else:
            how = f"Status {status}" if status else "the updater asks for a retry"
        detail = "\n".join(self._listener.sent(Verb.EXPLAIN))
        if not detail and self._listener.last_output:
            detail = "\n  ".join(["the updater's last output:", *self._listener.last_output])
        return Outcome(False, f"{ABORTED} ({how})", detail, status=status if status > 0 else None)

    def _save_last_install(self, success: bool, seconds: int) -> None:
        lines = [
            self._name,
            f"{success:d}",
            f"time_total: {seconds}",
            f"retry: {self._retry_count}",
        ]
        lines += [*self._report, *filter(None, self._listener.sent(Verb.LOG))]
        text = "".join(printable(line).replace("\n", " ") + "\n" for line in lines)
        self._session.attempt(
            "save last_install", lambda: logs.save_note(self._device, logs.LAST_INSTALL, text)
        )

    def _wipe_cache_after(self, outcome: Outcome) -> Outcome:
        # The package may be on /cache: after a power cut there must be only the wipe left to do.
        bcb = read_bcb(self._device)
        if any(word.startswith("--update_package") for word in bcb.arguments):
            rest = [word for word in bcb.arguments if not word.startswith(_WORK_ARGUMENTS)]
            write_bcb(self._device, bcb.asking_recovery_for([*rest, "--wipe_cache"]))
        wiped = wipe_cache(self._session)
        if wiped.success:
            return outcome
        return replace(outcome, success=False, summary=wiped.summary, detail=wiped.detail)


def _write_stamp(source: FileSource) -> _Stamp:
    """Changes with every write to a file, but not when it is renamed or deleted."""
    status = os.fstat(source.fileno())
    return (status.st_size, status.st_mtime_ns) if stat.S_ISREG(status.st_mode) else None
