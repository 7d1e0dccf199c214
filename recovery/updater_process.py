"""Starts a package's updater, and follows it to its end."""

import os
import posixpath
import select
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

from recovery.builtin_updater import BuiltinUpdater
from recovery.listener import UpdaterListener
from recovery.logs import LOG_FOLDER
from recovery.session import Session
from updater.base.elf import elf_architecture, host_architectures
from updater.base.sizes import KIB, MIB
from updater.behaviours import UPDATER_PATH, Updater
from updater.device.files import FileType
from updater.device.program import PACKAGE_PATH, CannotRunProgramError, Program, SandboxRefusal
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.bundled import BundledUpdater, is_aroma
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind
from updater.package.layout import UPDATE_BINARY
from updater.pipe import LineSplitter, Message, StatusChannel, Verb

API_VERSION = "3"
_API_3_SINCE = 2.2  # older updaters refuse it
_REFUSES_API_3 = b"expected 1 or 2, got"
_POLL_SECONDS = 0.05
_MOST_A_PIPE_HOLDS = MIB


def run_update_binary(
    session: Session,
    package: Archive,
    package_fd: int,
    is_retry: bool,
    listener: UpdaterListener,
    updater: BuiltinUpdater,
) -> int:
    """Returns the updater's exit status, or minus the signal that killed it."""
    builtin = _takes_builtin(session, package)
    retry = ["retry"] if is_retry else []
    with _status_pipe(listener.on_status) as status_fd:
        if builtin and session.device.updates_in_process:
            from updater.child import update_device

            opener = session.device.lent_in_process
            status = StatusChannel(listener.on_message, status_fd)
            return update_device(opener, f"/dev/fd/{package_fd}", status, session.options, is_retry)
        if builtin:
            return updater.run(status_fd, package_fd, is_retry, listener.on_output)
        updater.close()
        files = session.device.files
        own = Updater(session.device.recovery.android, BundledUpdater.of(package, package.head))
        extracted = own.path if own.release else UPDATER_PATH
        files.write(extracted, package.chunks(UPDATE_BINARY), 0o755)
        if "/cache" in session.device.mounts():  # updaters keep their stashes in it
            session.attempt(f"make {LOG_FOLDER}", lambda: files.make_directories(LOG_FOLDER))
        path = _package_path(session, package.name)
        program = Program(
            [extracted, _api_version(session, own, listener), str(status_fd), path, *retry],
            listener.on_output,
            status_fd,
            package_fd,
            session.options.program_time_limit,
            package_path=path,
            keys=session.options.keys,
        )
        ending = _run_own(session, program, listener)
    if ending and session.device.is_virtual and session.options.package_updater:
        from recovery.reboot_attempt import take_over_reboot

        return 0 if take_over_reboot(session.device, package, listener) else ending
    return ending


def _api_version(session: Session, own: Updater, listener: UpdaterListener) -> str:
    """Unless the user named the release, an old updater gets the recovery that it was made for."""
    device = session.device
    if (device.android or _API_3_SINCE) < _API_3_SINCE:
        return "2"
    is_open = device.is_virtual and session.options.package_updater and not device.recovery.android
    if is_open and _REFUSES_API_3 in own.bundled.program:
        text = "the update-binary was given API 2. Recoveries from Android 2.2 on give 3: Status 2"
        listener.warn(text)
        return "2"
    return API_VERSION


def _package_path(session: Session, name: str) -> str:
    """Installers read options from the zip's name, and some of them empty /tmp."""
    if not session.device.is_virtual:
        return PACKAGE_PATH
    if name.startswith("/") and session.device.files.type_of(name, follow=True) is FileType.FILE:
        return name
    file_name = posixpath.basename(posixpath.abspath(name)) or "update"
    return f"/sdcard/{file_name}" + ".zip" * ("." not in file_name)


def _run_own(session: Session, program: Program, listener: UpdaterListener) -> int:
    try:
        return session.device.run_program(
            replace(program, on_warning=listener.warn, on_remark=listener.on_remark)
        )
    except SandboxRefusal as refusal:
        if session.options.skip_programs:
            listener.on_message(Message(Verb.SKIPPED, f"{UPDATE_BINARY}: {refusal.reason}"))
        raise CannotRunProgramError(
            f"{refusal.reason}. The update-binary is this package's whole installer, so with "
            "--skip-programs it is listed as skipped and the package is still not installed"
        ) from refusal


def _takes_builtin(session: Session, package: Archive) -> bool:
    header = package.head(UPDATE_BINARY, HEADER_SIZE)
    kind = updater_kind(header)
    if kind is UpdaterKind.UNKNOWN:
        start = f"starts with {header[:16]!r}" if header else "is empty"
        raise PackageError(
            f"{UPDATE_BINARY} is neither an ELF program nor a script that starts with #!: it "
            f'{start}. A phone says "Can\'t run /tmp/update-binary (Exec format error)"'
        )
    if kind is not UpdaterKind.COMPILED:
        return kind is UpdaterKind.LAUNCHER
    built_for = elf_architecture(header) or "an unknown CPU"
    if session.options.package_updater and session.device.is_virtual:
        return is_aroma(package, package.head)  # it needs a screen; ours starts what it would
    if session.options.builtin_updater or session.device.is_virtual:
        session.log(
            f"The package's update-binary (ELF, {built_for}) is replaced by the built-in updater."
        )
        return True
    if built_for not in host_architectures():
        raise CannotRunProgramError(
            f"the package's update-binary is for {built_for}, and this device is "
            f"{host_architectures()[0]} (ERROR 255 on a phone). The built-in updater can run its "
            "script: pass --builtin-updater"
        )
    return False


@contextmanager
def _status_pipe(on_line: Callable[[str], None]) -> Iterator[int]:
    """Yields the end to write to. Every line has been handled when the block is left."""
    read_end, write_end = os.pipe()
    ended = threading.Event()
    reader = threading.Thread(target=_follow, args=(read_end, ended, on_line), daemon=True)
    reader.start()
    try:
        yield write_end
    finally:
        os.close(write_end)
        ended.set()
        reader.join()


def _follow(descriptor: int, ended: threading.Event, on_line: Callable[[str], None]) -> None:
    """Does not wait for the end of the pipe, which a program left in the background may hold."""
    splitter, poller, allowance = LineSplitter(), select.poll(), _MOST_A_PIPE_HOLDS
    poller.register(descriptor, select.POLLIN)
    with open(descriptor, "rb", 0) as pipe:
        while True:
            draining = ended.is_set()
            ready = allowance > 0 and poller.poll(0 if draining else _POLL_SECONDS * 1000)
            if not ready and not draining:
                continue
            chunk = pipe.read(64 * KIB) if ready else b""
            allowance -= len(chunk) if draining else 0
            for line in splitter.feed(chunk):
                on_line(line)
            if not chunk:
                return
