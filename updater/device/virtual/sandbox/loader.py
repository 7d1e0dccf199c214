"""Putting a program where the kernel will find it, or saying why it would not start."""

import codecs
import errno
import os
import posixpath
import stat
from typing import BinaryIO

from edify.text import printable, to_text
from updater.base.host_io import read_chunks
from updater.device.files import is_below, parent_of
from updater.device.program import SandboxRefusal
from updater.device.remarks import RemarkKind
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.host import dynamic_linker, why_foreign
from updater.device.virtual.sandbox.limits import Use
from updater.device.virtual.sandbox.recovery_files import MULTI_CALL_NAMES
from updater.device.virtual.sandbox.stage import SHELL
from updater.device.virtual.sandbox.tools import COMMANDS, TOOL_SCRIPT
from updater.device.virtual.sandbox.view import Found, View

_HEADER_SIZE = 256  # what the kernel reads of a script
_MAX_INTERPRETERS = 4
_RECOVERYS_OWN = "/system/bin"  # since Android 10, until a system is mounted over it
_TOOL_LAUNCHER = f"#!{SHELL} {TOOL_SCRIPT}\n".encode()


class NotStarted(Exception):
    """A phone would not start it either. `cause` continues a sentence that names the program."""

    def __init__(self, code: int, cause: str, *, is_obscure: bool = False) -> None:
        super().__init__(f"{cause} ({os.strerror(code)})")
        self.code = code
        self.cause = cause
        self.is_obscure = is_obscure  # the errno alone would mislead


def set_scene(view: View, found: Found) -> None:
    """Lets the kernel walk the same way."""
    for entry in found.passed:
        if entry.link:
            view.machine.stage.symlink(entry.path, entry.link)
        elif entry.is_folder:
            view.machine.stage.folder(entry.path)


def stage_program(view: View, path: str, depth: int = 0) -> None:
    entry, place = _locate(view, path)
    if entry.format != stat.S_IFREG:
        raise NotStarted(errno.EACCES, "is not a file")
    if not entry.mode & 0o111:
        raise NotStarted(
            errno.EACCES,
            f"has mode {stat.S_IMODE(entry.mode):04o}, with no execute bit; "
            "give it 0755 with set_perm, set_metadata or chmod first",
        )
    stage, name = view.machine.stage, posixpath.basename(path)
    if entry.host_file != view.machine.host.busybox:
        with open(view.machine.open_files.open(entry, os.O_RDONLY), "rb") as file:
            _stage_file(view, file, place, depth)
    elif name in COMMANDS or name in MULTI_CALL_NAMES:
        stage.program(place, (_TOOL_LAUNCHER,), [_TOOL_LAUNCHER])
    else:
        stage.symlink(place, SHELL)


def _locate(view: View, path: str) -> tuple[PathEntry, str]:
    """The file to run, and the place on the stage where the kernel will look for it."""
    folder, name = parent_of(path), posixpath.basename(path)
    try:
        if folder == _RECOVERYS_OWN and _is_bare(view, path):
            return view.find(f"/sbin/{name}").existing, path
        entry, parent = view.find(path).existing, view.find(folder)
    except OSError as error:
        raise NotStarted(error.errno or errno.ENOENT, _absence(view, path)) from error
    set_scene(view, parent)
    return entry, posixpath.join(parent.path, name)


def _is_bare(view: View, path: str) -> bool:
    return "/system" not in view.machine.mounts.points() and not view.files.exists(path)


def _absence(view: View, path: str) -> str:
    device = view.machine.device
    volume = device.fstab.holding(posixpath.normpath(path))
    if volume and volume.mount_point not in device.mounts():
        return f"does not exist; {volume.mount_point} is not mounted"
    return "does not exist" + "; extract it first" * is_below(path, "/tmp")


def _stage_file(view: View, file: BinaryIO, place: str, depth: int) -> None:
    header = os.pread(file.fileno(), _HEADER_SIZE, 0)
    if header.startswith(b"#!"):
        _stage_interpreter(view, header, depth)
        view.machine.stage.program(place, (header,), [header])  # its interpreter reads the rest
    elif header.startswith(b"\x7fELF"):
        if reason := why_foreign(file):
            raise SandboxRefusal(f"{printable(place)} {reason}", RemarkKind.MISSING_EMULATOR, place)
        if linker := dynamic_linker(file):
            _stage_linker(view, linker, place, depth)
        status = os.fstat(file.fileno())
        view.machine.budget.spend(Use.WRITTEN, status.st_size)
        version = status.st_ino, status.st_size, status.st_mtime_ns
        view.machine.stage.program(place, version, read_chunks(file))
    elif header.startswith(codecs.BOM_UTF8):
        raise NotStarted(errno.ENOEXEC, "has a BOM before its #! line; save it without one")
    else:
        raise NotStarted(errno.ENOEXEC, "has no #! line; start it with #!/sbin/sh")


def _stage_linker(view: View, linker: str, program: str, depth: int) -> None:
    """The kernel opens it. The libraries that it then loads are files like any other."""
    if depth >= _MAX_INTERPRETERS:
        raise NotStarted(errno.ELOOP, "is its own linker")
    if not view.files.exists(linker):
        raise SandboxRefusal(
            f"{printable(program)} is linked dynamically, and the device has no "
            f"{printable(linker)}; bring a static build, or that file and its libraries",
            RemarkKind.UNSUPPORTED,
            linker,
        )
    stage_program(view, linker, depth + 1)


def _stage_interpreter(view: View, header: bytes, depth: int) -> None:
    line = to_text(header[2:].partition(b"\n")[0].partition(b"\0")[0])
    interpreter = line.replace("\t", " ").strip(" ").partition(" ")[0]
    if interpreter.endswith("\r"):
        cause = "has CRLF line ends, so its #! line names no program; save it with LF (dos2unix)"
        raise NotStarted(errno.ENOENT, cause, is_obscure=True)
    if depth >= _MAX_INTERPRETERS:
        raise NotStarted(errno.ELOOP, "is its own interpreter")
    try:
        stage_program(view, posixpath.join("/", interpreter), depth + 1)
    except NotStarted as failure:
        cause = f"needs the interpreter {printable(interpreter)}, which {failure.cause}"
        raise NotStarted(failure.code, cause, is_obscure=True) from failure
