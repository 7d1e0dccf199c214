"""What an execve leads to, or why a phone would not start that program."""

import codecs
import errno
import os
import posixpath
import re
import stat
from collections.abc import Sequence
from typing import BinaryIO

from edify.text import printable, to_text
from updater.base.elf import ELF_MAGIC, elf_architecture
from updater.base.host_io import read_chunks
from updater.device.files import is_below, parent_of
from updater.device.program import SandboxRefusal
from updater.device.remarks import RemarkKind
from updater.device.virtual.sandbox.adapting import adapted, with_larger_blocks
from updater.device.virtual.sandbox.busybox import SHELL_APPLET
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.executable import KEYCHECK, is_keycheck
from updater.device.virtual.sandbox.host import no_emulator
from updater.device.virtual.sandbox.limits import Use
from updater.device.virtual.sandbox.programs import Launch, StagedProgram
from updater.device.virtual.sandbox.recovery_files import MULTI_CALL_NAMES, STARTED_PROGRAMS
from updater.device.virtual.sandbox.stage import BUSYBOX, SHELL, TOOL_SCRIPT, TRAMPOLINE
from updater.device.virtual.sandbox.tools import COMMANDS
from updater.device.virtual.sandbox.view import Found, View

_HEADER_SIZE = 256  # what the kernel reads of a script
_MAX_INTERPRETERS = 4
_MOST_RESTARTS = 3
_RECOVERYS_OWN = "/system/bin"  # since Android 10, until a system is mounted over it
_SHELLS = SHELL_APPLET, "ash"


class NotStarted(Exception):
    """A phone would not start it either. `cause` continues a sentence that names the program."""

    def __init__(self, code: int, cause: str, *, is_obscure: bool = False) -> None:
        super().__init__(f"{cause} ({os.strerror(code)})")
        self.code = code
        self.cause = cause
        self.is_obscure = is_obscure  # the errno alone would mislead


def stage_path(view: View, found: Found) -> None:
    """Puts the folders and symlinks of a path on the stage, so that the kernel can follow it."""
    for entry in found.passed:
        if entry.link:
            view.machine.stage.symlink(entry.path, entry.link)
        elif entry.is_folder:
            view.machine.stage.folder(entry.path)


def plan_launch(view: View, path: str, argv: Sequence[str]) -> Launch:
    """Decides what runs for `path`, and makes that path lead the kernel to the trampoline."""
    if path == TRAMPOLINE and view.process.is_ours:
        return _restart_of_ours(view, argv)
    entry, place = _locate(view, path)
    launch = _launch(view, entry, path, argv, depth=0)
    view.machine.stage.symlink(place, TRAMPOLINE)
    return launch


def _restart_of_ours(view: View, argv: Sequence[str]) -> Launch:
    if view.process.program == SHELL:
        if argv[0] == SHELL_APPLET:
            raise NotStarted(errno.ENOENT, "is looked up in PATH next")
        # The shell takes what it could not execute for a script with no #! line.
        if len(argv) > 1:
            with _open(view, _locate(view, argv[1])[0]) as file:
                if file.read(len(ELF_MAGIC)) == ELF_MAGIC:
                    raise NotStarted(errno.ENOEXEC, "is no script")
    return _our_command(view, argv)


def _locate(view: View, path: str) -> tuple[PathEntry, str]:
    """Returns the file to run, and the place on the stage where the kernel will look for it."""
    path = view.absolute(path)
    folder, name = parent_of(path), posixpath.basename(path)
    try:
        is_ours = folder == _RECOVERYS_OWN and "/system" not in view.machine.mounts.points()
        if is_ours and not view.files.exists(path):
            entry, place = view.find(f"/sbin/{name}").existing, path
        else:
            entry, parent = view.find(path).existing, view.find(folder)
            stage_path(view, parent)
            place = posixpath.join(parent.path, name)
    except OSError as error:
        view.machine.notices.not_found(path)
        raise NotStarted(error.errno or errno.ENOENT, _absence(view, path)) from error
    if entry.format != stat.S_IFREG:
        raise NotStarted(errno.EACCES, "is not a file")
    if not entry.mode & 0o111:
        raise NotStarted(
            errno.EACCES,
            f"has mode {stat.S_IMODE(entry.mode):04o}, with no execute bit; "
            "give it 0755 with set_perm, set_metadata or chmod first",
        )
    view.machine.notices.provided(name)
    return entry, place


def _absence(view: View, path: str) -> str:
    device = view.machine.device
    volume = device.fstab.holding(posixpath.normpath(path))
    if volume and volume.mount_point not in device.mounts():
        return f"does not exist; {volume.mount_point} is not mounted"
    return "does not exist" + "; extract it first" * is_below(path, "/tmp")


def _open(view: View, entry: PathEntry) -> BinaryIO:
    view.machine.shared_maps.flush(entry)
    return open(view.machine.open_files.open(entry, os.O_RDONLY), "rb")


def _launch(view: View, entry: PathEntry, path: str, argv: Sequence[str], depth: int) -> Launch:
    if entry.host_file == view.machine.host.busybox:
        return _our_command(view, argv)
    with _open(view, entry) as file:
        header = file.read(_HEADER_SIZE)
        if elf_architecture(header):
            return _compiled(view, view.machine.programs.add(entry.path, file), argv)
    if header.startswith(b"#!"):
        return _script(view, header, [path, *argv[1:]], depth)
    if header.startswith(codecs.BOM_UTF8):
        raise NotStarted(errno.ENOEXEC, "has a BOM before its #! line; save it without one")
    raise NotStarted(errno.ENOEXEC, "has no #! line; start it with #!/sbin/sh")


def _script(view: View, header: bytes, argv: Sequence[str], depth: int) -> Launch:
    line = to_text(header[2:].partition(b"\n")[0].partition(b"\0")[0])
    interpreter, *option = re.split("[ \t]+", line.strip(" \t"), maxsplit=1)
    if interpreter.endswith("\r"):
        cause = "has CRLF line ends, so its #! line names no program; save it with LF (dos2unix)"
        raise NotStarted(errno.ENOENT, cause, is_obscure=True)
    if depth >= _MAX_INTERPRETERS:
        raise NotStarted(errno.ELOOP, "is its own interpreter")
    try:
        entry, _ = _locate(view, interpreter)
        return _launch(view, entry, interpreter, [interpreter, *option, *argv], depth + 1)
    except NotStarted as failure:
        cause = f"needs the interpreter {printable(interpreter)}, which {failure.cause}"
        raise NotStarted(failure.code, cause, is_obscure=True) from failure


def _compiled(view: View, program: StagedProgram, argv: Sequence[str]) -> Launch:
    machine, executable = view.machine, program.executable
    if program.is_our_busybox:  # a copy of the recovery's, and so for the device's CPU
        return _our_command(view, argv, program.place)
    if not machine.cpu.runs(executable.architecture):
        cause = f"is built for {executable.architecture}, and the device is {machine.cpu.machine}"
        raise NotStarted(errno.ENOEXEC, cause)
    if executable.is_native and not executable.has_code:
        raise NotStarted(errno.ENOEXEC, "is a damaged program")
    if is_keycheck(program.path):
        down = executable.volume_down_status
        text = f"{program.path} was answered by the sandbox: 42 for volume up and {down} for down"
        machine.notices.remark(RemarkKind.STAND_IN, program.path, text)
        return Launch(BUSYBOX, [SHELL_APPLET, TOOL_SCRIPT, KEYCHECK, str(down)])
    if refusal := _why_not_here(view, program):
        if executable.is_multi_call:
            return _stand_in(view, program, argv, refusal)
        raise refusal
    if executable.is_multi_call:
        applet = _applet(argv)
        if applet[0].endswith("uname") and machine.cpu.is_64_bit and not executable.is_64_bit:
            return _our_command(view, applet)  # qemu would name its own 32-bit CPU
        argv = [*argv[: -len(applet)], *with_larger_blocks(view, applet)]
    if executable.is_native:
        if executable.linker:
            _stage_linker(view, executable.linker)
        return Launch(program.place, argv, executable.has_old_bionic)
    emulator = machine.programs.emulator(executable.architecture) or ""
    command = [emulator, "-0", argv[0], f"{STARTED_PROGRAMS}/{program.number}", *argv[1:]]
    return Launch(emulator, command, executable.has_old_bionic)


def _why_not_here(view: View, program: StagedProgram) -> SandboxRefusal | None:
    executable, linker = program.executable, program.executable.linker
    programs = view.machine.programs
    if not (
        executable.is_native or (executable.has_code and programs.emulator(executable.architecture))
    ):
        return no_emulator(program.path, executable)
    if linker and view.files.type_of(linker, follow=True) is None:
        return SandboxRefusal(
            f"{printable(program.path)} is linked dynamically, and the device has no "
            f"{printable(linker)}; bring a static build, or that file and its libraries",
            RemarkKind.UNSUPPORTED,
            linker,
        )
    return None


def _stand_in(
    view: View, program: StagedProgram, argv: Sequence[str], refusal: SandboxRefusal
) -> Launch:
    machine, command = view.machine, list(_applet(argv))
    if posixpath.basename(command[0]) in _SHELLS:
        if command[1:3] == ["-o", "standalone"]:
            del command[1:3]
        if view.request_pid:
            machine.programs.stand_in_shells[view.request_pid] += 1
            if machine.programs.stand_in_shells[view.request_pid] > _MOST_RESTARTS:
                raise refusal  # the script insists on its own shell, and starts it again and again
    text = f"the sandbox's busybox answered for {program.path}: {refusal.reason}"
    machine.notices.remark(RemarkKind.STAND_IN, program.path, text)
    return _our_command(view, command)


def _applet(argv: Sequence[str]) -> Sequence[str]:
    """Returns the command line without the name of a multi-call program in front."""
    name = posixpath.basename(argv[0])
    names_applet = len(argv) > 1 and not argv[1].startswith("-")
    return argv[1:] if names_applet and any(each in name for each in MULTI_CALL_NAMES) else argv


def _our_command(view: View, argv: Sequence[str], busybox: str = BUSYBOX) -> Launch:
    argv = adapted(view, _applet(argv))
    name = posixpath.basename(argv[0])
    if name in _SHELLS:
        first = argv[0] if name == SHELL_APPLET else SHELL_APPLET
        return Launch(view.machine.programs.shell(), [first, *argv[1:]])
    if name in COMMANDS:
        return Launch(BUSYBOX, [SHELL_APPLET, TOOL_SCRIPT, *argv])
    is_multi_call = any(each in name for each in MULTI_CALL_NAMES)
    return Launch(busybox, ["busybox", *argv[1:]] if is_multi_call else argv)


def _stage_linker(view: View, linker: str) -> None:
    """The kernel itself opens a linker. The libraries that it loads are files like any other."""
    entry, place = _locate(view, linker)
    if is_below(place, "/proc"):
        raise NotStarted(errno.ENOEXEC, "names no linker that the device has")
    with _open(view, entry) as file:
        status = os.fstat(file.fileno())
        version = status.st_ino, status.st_size, status.st_mtime_ns
        if not view.machine.stage.has(place, version):
            view.machine.budget.spend(Use.WRITTEN, status.st_size)
            view.machine.stage.program(place, read_chunks(file), version)
