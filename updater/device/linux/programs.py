"""Runs a package's programs, as root and with nothing between them and the machine."""

import contextlib
import errno
import os
import select
import signal
import subprocess
import time
from collections.abc import Iterator

from updater.base.elf import elf_architecture, host_architectures
from updater.base.sizes import KIB
from updater.device.linux.files import absolute
from updater.device.program import PACKAGE_PATH, CannotRunProgramError, Program, ProgramStoppedError
from updater.errors import DeviceError
from updater.package.launcher import HEADER_SIZE
from updater.pipe import LineSplitter

NOT_FOUND, NOT_EXECUTABLE = 127, 126
_POLL_SECONDS = 0.05


def run(program: Program) -> int:
    with _package_at_its_path(program.package_fd):
        try:
            child = subprocess.Popen(
                program.argv,
                executable=absolute(program.argv[0]),
                cwd="/",
                env={**os.environ, **program.environment},
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[] if program.status_fd is None else [program.status_fd],
                start_new_session=True,
            )
        except ValueError as error:
            raise DeviceError(f"cannot run {program.argv[0]!r}: an argument holds a NUL") from error
        except OSError as error:
            return _report_failure_to_start(program, error)
        with child:
            try:
                _follow(child, program)
            except BaseException:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(child.pid, signal.SIGKILL)
                raise
        return child.returncode


def _follow(child: subprocess.Popen[bytes], program: Program) -> None:
    """Ends with the program, though one that it left in the background may hold the pipe."""
    assert child.stdout is not None
    output, splitter, started = child.stdout.fileno(), LineSplitter(), time.monotonic()
    watched, ended = [output], False
    while not ended:
        ended = child.poll() is not None
        if select.select(watched, [], [], 0 if ended else _POLL_SECONDS)[0]:
            chunk = os.read(output, 64 * KIB)  # all that a pipe holds
            watched = watched if chunk else []
            for line in splitter.feed(chunk):
                program.on_output(line)
        if not ended and program.time_limit and time.monotonic() - started > program.time_limit:
            raise ProgramStoppedError(
                f"{program.argv[0]} was stopped after {program.time_limit:g} seconds; "
                "--program-time-limit sets how long it may run"
            )
    for line in splitter.feed(b""):
        program.on_output(line)


def _report_failure_to_start(program: Program, error: OSError) -> int:
    path, header = program.argv[0], b""
    with contextlib.suppress(OSError), open(absolute(path), "rb") as file:
        header = file.read(HEADER_SIZE)
    built_for, runs = elf_architecture(header), host_architectures()
    if built_for and error.errno == errno.ENOEXEC:
        raise CannotRunProgramError(
            f"{path} is for {built_for}, which this device ({runs[0]}) cannot run "
            "(Exec format error; ERROR 255 on a phone)"
        )
    cause = error.strerror
    if header and error.errno == errno.ENOENT:
        needs = "dynamic linker" if built_for else f"interpreter ({header.splitlines()[0]!r})"
        cause = f"its {needs} is not on this device"
    (program.on_start_failure or program.on_output)(f"Can't run {path}: {cause}")
    return NOT_FOUND if error.errno in (errno.ENOENT, errno.ENOTDIR) else NOT_EXECUTABLE


@contextlib.contextmanager
def _package_at_its_path(descriptor: int | None) -> Iterator[None]:
    """A link to our own descriptor leads to the verified file, even if that has no name."""
    if descriptor is None or _is_at_its_path(descriptor):
        yield
        return
    aside = f"{PACKAGE_PATH}.aside"
    with contextlib.suppress(FileNotFoundError):
        os.rename(PACKAGE_PATH, aside)
    os.symlink(f"/proc/{os.getpid()}/fd/{descriptor}", PACKAGE_PATH)
    try:
        yield
    finally:
        with contextlib.suppress(FileNotFoundError):  # installers empty /tmp
            os.unlink(PACKAGE_PATH)
            os.rename(aside, PACKAGE_PATH)


def _is_at_its_path(descriptor: int) -> bool:
    try:
        return os.path.samestat(os.stat(PACKAGE_PATH), os.fstat(descriptor))
    except OSError:
        return False
