"""What the user is to hear of a run: notes in its output, warnings, and remarks."""

import errno
import os
import posixpath
import re
import shlex
from collections.abc import Callable, Sequence

from edify.text import printable, to_text
from updater.device.base import Device
from updater.device.program import Program
from updater.device.remarks import Remark, RemarkKind
from updater.device.virtual.sandbox.process_table import Process
from updater.releases import RecoveryKind

_MAX_NOTES = 100
_MAX_REMARKS = 200  # of each kind
LONGEST_MESSAGE = 500
_MOST_PROCESSES_KEPT = 256
_STEPS_TO_GIVE_UP = 50  # enough to print a message and to clean up
_FIRST_PID = "2"

# Commands that the sandbox lacks. Every recovery since Android 10 has the first.
_OF_TOYBOX = """
acpi chrt cksum file flock fmt getconf getfattr iconv inotifyd iorenice load_policy lsof lspci lsusb
md5 netcat pmap sendevent setfattr sha224sum sha384sum vmstat
"""
_OF_CUSTOM_RECOVERIES = """
avbctl bash bootctl dmctl fsck.exfat fsck.fat lpdump lptools lz4 magiskboot mkbootimg mkexfatfs
mkfs.fat mkntfs ntfs-3g parted resize.f2fs resize2fs sgdisk simg2img twrp unpackbootimg unyaffs
update_engine_sideload zip zstd
"""
_IN_SYSTEM_SINCE = 10  # a recovery's commands are in /system/bin
_SHELLS = "sh", "ash", "bash", "mksh", "hush"
_ERRORS = "not found", *map(os.strerror, errno.errorcode)
_NOT_FOUND = re.compile(r"([^\s:]+): (?:applet |inaccessible or |command )?not found$")
# The trace of `set -x`, and unmounting to be safe what is not mounted.
_ROUTINE = re.compile(r"\+|umount: .*(Invalid argument|No such file or directory)$")
_CRASH = re.compile(r"qemu: uncaught target signal (?:4|7|11) \((.*)\)")
_UNKNOWN_OPTION = re.compile(r": (invalid|unrecognized) option")


class Notices:
    def __init__(self, program: Program, device: Device) -> None:
        self._program = program
        self.new_notes: list[str] = []
        self._noted: set[str] = set()
        self._remarked: dict[RemarkKind, set[Remark]] = {kind: set() for kind in RemarkKind}
        custom = "" if device.recovery.kind is RecoveryKind.AOSP else _OF_CUSTOM_RECOVERIES
        self._lacking = {*_OF_TOYBOX.split(), *custom.split()}
        self._folders = {"", "/sbin", "/bin"}
        if (device.android or _IN_SYSTEM_SINCE) >= _IN_SYSTEM_SINCE:
            self._folders.add("/system/bin")
        self._steps = 0  # programs started and files made
        self._looked_for: dict[str, int] = {}  # with the step of the last look
        self._unfinished: dict[int, bytes] = {}  # by pid: a line of stderr that has begun
        self._messages: dict[int, str] = {}  # by pid: the line that best says why it may fail

    def note(self, text: str) -> None:
        """Adds to the program's output, once, a cause that an errno cannot carry."""
        if self._is_news(text):
            self.new_notes.append(f"note: {printable(text)}")

    def warn(self, text: str) -> None:
        """Tells the user, once, of something that the program takes for a success."""
        if self._is_news(text):
            (self._program.on_warning or self._program.on_output)(text)

    def remark(self, kind: RemarkKind, subject: str, text: str) -> None:
        remark, known = Remark(kind, printable(subject), printable(text)), self._remarked[kind]
        if remark not in known and len(known) < _MAX_REMARKS:
            known.add(remark)
            self._program.on_remark(remark)

    def unsupported(self, subject: str, what: str) -> None:
        self.remark(RemarkKind.UNSUPPORTED, subject, f"the sandbox does not support {what}")

    def looked_for(self, command: str) -> None:
        if command in self._lacking:
            self._looked_for[command] = self._steps

    def provided(self, command: str) -> None:
        """A package that brings a tool itself does not miss ours."""
        self._looked_for.pop(posixpath.basename(command), None)
        self._steps += 1

    def not_found(self, command: str) -> None:
        folder, name = posixpath.split(command)
        if name in self._lacking and folder in self._folders:
            text = f"recoveries have {name}, and the sandbox does not"
            self.remark(RemarkKind.MISSING_TOOL, name, text)

    def complained(
        self, pid: int, data: bytes, process: Callable[[], Process], is_silenced: bool
    ) -> None:
        """Takes what a process writes to its stderr."""
        *lines, rest = (self._unfinished.pop(pid, b"") + data).split(b"\n")
        if rest:
            self._unfinished[pid] = rest[:LONGEST_MESSAGE]
        for line in filter(None, (to_text(line).strip() for line in lines)):
            if missing := _NOT_FOUND.search(line):
                self.not_found(missing[1])
            if crash := _CRASH.match(line):
                command = shlex.join(process().argv)
                text = f"{command} crashed ({crash[1]}), and the emulator may be the cause"
                self.remark(RemarkKind.UNSUPPORTED, command, text)
            is_error = _is_error(line)
            if is_silenced or _ROUTINE.match(line):
                continue
            # A shell goes on after a failure, and some run their commands without an exec.
            if is_error and _is_shell(argv := process().argv):
                self.remark(RemarkKind.FAILED_COMMAND, shlex.join(argv), line)
            elif is_error or not _says_why(self._messages.get(pid, "")):
                self._messages[pid] = line
        for by_pid in self._unfinished, self._messages:
            if len(by_pid) > _MOST_PROCESSES_KEPT:  # those that were killed
                del by_pid[next(iter(by_pid))]

    def exited(self, pid: int, status: int, process: Callable[[], Process]) -> None:
        """A command that fails in silence, as grep and test do, has only answered a question."""
        message = self._messages.pop(pid, "")
        self._unfinished.pop(pid, None)
        if status and message and not _is_shell(argv := process().argv):
            if process().pid != _FIRST_PID:  # whose failure is the result of the run
                self.remark(RemarkKind.FAILED_COMMAND, shlex.join(argv), message)
            if _UNKNOWN_OPTION.search(message) and process().is_ours:
                self.unsupported(argv[0], f"an option that a recovery may have ({message})")

    def ended(self, status: int) -> None:
        """An installer that fails may have given up because it did not find a tool."""
        for command, step in sorted(self._looked_for.items()):
            if status and self._steps - step <= _STEPS_TO_GIVE_UP:
                self.not_found(command)

    def _is_news(self, text: str) -> bool:
        if text in self._noted or len(self._noted) >= _MAX_NOTES:
            return False
        self._noted.add(text)
        return True


def _is_shell(argv: Sequence[str]) -> bool:
    names = [posixpath.basename(word) for word in argv[:2]]
    return bool(names) and (names[0] in _SHELLS or ("box" in names[0] and names[-1] in _SHELLS))


def _is_error(line: str) -> bool:
    return ": can't " in line or (": " in line and line.endswith(_ERRORS))


def _says_why(line: str) -> bool:
    return bool(
        _is_error(line) or _UNKNOWN_OPTION.search(line) or line.lower().startswith("usage:")
    )
