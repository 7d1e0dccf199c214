"""Changing an ext4 image with debugfs, one command at a time.

debugfs exits with 0 whatever happened, so any complaint on stderr counts as failure. Every word is
quoted, and files are named by absolute path or by number, so no name can pass for an option, an
inode or a command. A command that a line of its script cannot hold gets a run of its own.
"""

import errno
import itertools
import os
import stat
from collections.abc import Mapping

from edify.text import to_bytes
from updater.images.host_tools import IMAGE, ScratchImage, ToolResult, find_debugfs

Target = str | int  # an absolute path in the image, or an inode number

_MAX_LINE = 1000  # under the smallest BUFSIZ
_CARRIER = "/.edify-recovery-carrier"
_NO_SPACE = "Could not allocate", "No free space", "Insufficient space"


class Debugfs:
    """Collects commands. debugfs leaves link counts to its user, except where a method says so."""

    def __init__(self) -> None:
        self._commands: list[bytes] = []
        self._value_files: dict[bytes, str] = {}

    def __bool__(self) -> bool:
        return bool(self._commands)

    def enable_xattrs(self) -> None:
        self._add("feature", "ext_attr")

    def make_directory(self, path: str) -> None:
        """Counts the link to the parent."""
        self._add("mkdir", path)

    def make_file(self, path: str, host_file: str, size: int) -> None:
        self._add("write", os.fsencode(os.path.abspath(host_file)), path)
        self._add("sif", path, "size", str(size))  # with inline_data, write drops final zeros

    def make_symlink(self, path: str, target: str) -> None:
        self._add("symlink", path, target)

    def link(self, existing: Target, path: str) -> None:
        # ln cannot grow a full folder, so a symlink of the same name makes the room.
        self.make_symlink(path, ".")
        self._add("rm", path)
        self._add("ln", existing, path)

    def unlink(self, path: str) -> None:
        self._add("unlink", path)

    def free(self, number: int) -> None:
        """Gives back the inode and its data, but not a block of extended attributes."""
        self.set_links(number, 0)
        self._add("kill_file", number)

    def free_block(self, address: int) -> None:
        # freeb would leave the totals wrong, so the block goes as the data of a passing file.
        self.make_symlink(_CARRIER, ".")
        for field, value in ("mode", stat.S_IFREG), ("flags", 0), ("block[0]", address):
            self._add("sif", _CARRIER, field, str(value))
        self._add("rm", _CARRIER)

    def set_links(self, target: Target, count: int) -> None:
        self._add("sif", target, "links_count", str(count))

    def set_flags(self, target: Target, flags: int) -> None:
        self._add("sif", target, "flags", str(flags))

    def set_access(self, target: Target, kind: int, mode: int, uid: int, gid: int) -> None:
        for field, value in ("mode", stat.S_IFMT(kind) | mode), ("uid", uid), ("gid", gid):
            self._add("sif", target, field, str(value % 2**32))

    def change_xattrs(
        self, target: Target, old: Mapping[bytes, bytes], new: Mapping[bytes, bytes]
    ) -> None:
        for name in sorted(old.keys() - new.keys()):
            self._add("ea_rm", target, name)
        for name, value in new.items():
            if old.get(name) != value:
                file = self._value_files.setdefault(value, f"value{len(self._value_files)}")
                self._add("ea_set", "-r", "-f", file, "--", target, name)

    def run(self, scratch_image: ScratchImage) -> None:
        tool = find_debugfs()
        for value, name in self._value_files.items():
            (scratch_image.folder / name).write_bytes(value)
        for fit, commands in itertools.groupby(self._commands, _fits_a_line):
            if fit:
                (scratch_image.folder / "script").write_bytes(b"\n".join(commands) + b"\n")
                _check(scratch_image.run(tool, ["-w", "-f", "script", IMAGE]))
            else:
                for command in commands:
                    _check(scratch_image.run(tool, ["-w", "-R", command, IMAGE]))

    def _add(self, verb: str, *words: Target | bytes) -> None:
        self._commands.append(b" ".join([verb.encode(), *map(_quoted, words)]))


def _quoted(word: Target | bytes) -> bytes:
    if isinstance(word, int):
        return b"<%d>" % word
    data = to_bytes(word) if isinstance(word, str) else word
    if b"\0" in data:
        raise OSError(errno.EINVAL, "a name in the ext4 image holds a NUL")
    return b'"' + data.replace(b'"', b'""') + b'"'


def _fits_a_line(command: bytes) -> bool:
    return len(command) <= _MAX_LINE and b"\n" not in command and b"\r" not in command


def _check(outcome: ToolResult) -> None:
    complaints = outcome.complaints[1:]  # after its version
    if any(words in line for line in complaints[:1] for words in _NO_SPACE):
        raise OSError(errno.ENOSPC, f"{os.strerror(errno.ENOSPC)} (debugfs: {complaints[0]})")
    if outcome.status or complaints:
        raise ToolResult(outcome.status, complaints).failure("debugfs")
