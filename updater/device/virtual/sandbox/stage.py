"""The folder that the kernel takes for the sandbox's root.

Only chdir and execve need real files, so it holds just the folders that a program has entered and
the programs it has started, each put there a moment before. The sandbox cannot write to it.
"""

import errno
import os
import shutil
from collections.abc import Iterable
from pathlib import Path

from updater.device.files import is_below, os_error

_OURS = "/proc/self/sandbox"
TRAMPOLINE = "/proc/self/exe"  # so that a program which starts itself again comes there too
BUSYBOX = f"{_OURS}/busybox"
SHELL = f"{_OURS}/shell"
EMULATORS = f"{_OURS}/emulators"
PROGRAMS = f"{_OURS}/programs"  # the device's, by number
TOOL_SCRIPT = f"{_OURS}/tool"
MAX_DEPTH = 200
_FOLDER = object()


class Stage:
    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)  # left by a run that was killed
        self.folder_on_host = folder
        self.root = folder / "root"
        self.root.mkdir(parents=True)
        self._partial = folder / "partial"
        self._placed: dict[str, object] = {}
        self.folder(_OURS)
        self.host_path(BUSYBOX).touch()

    def folder(self, path: str) -> None:
        """Makes each step a real folder, so that no symlink is ever followed on the host."""
        here, names = "", list(filter(None, path.split("/")))
        if len(names) > MAX_DEPTH:
            raise os_error(errno.ENAMETOOLONG, path)
        assert ".." not in names
        for name in names:
            here += f"/{name}"
            if self._placed.get(here) is not _FOLDER:
                self.host_path(here).unlink(missing_ok=True)
                self.host_path(here).mkdir()
                self._placed[here] = _FOLDER

    def symlink(self, path: str, target: str) -> None:
        is_ours = is_below(path, _OURS) or is_below(_OURS, path) or path == TRAMPOLINE
        if self._placed.get(path) != target and not is_ours:
            self._partial.symlink_to(target)
            self._put(path, target)

    def move(self, old: str, new: str) -> None:
        """Follows the renaming of a folder, so that a process inside it goes along."""
        if self._placed.get(old) is not _FOLDER or old == new or is_below(new, "/proc"):
            return
        inside = {new + p[len(old) :]: it for p, it in self._placed.items() if is_below(p, old)}
        if all(path.count("/") <= MAX_DEPTH for path in inside):
            self.folder(new)
            self._remove_folder(new)
            self.host_path(old).rename(self.host_path(new))
            self._placed = {
                p: it for p, it in self._placed.items() if not is_below(p, old)
            } | inside

    def has(self, path: str, version: tuple[object, ...] = ()) -> bool:
        return self._placed.get(path) == version

    def program(self, path: str, chunks: Iterable[bytes], version: tuple[object, ...] = ()) -> None:
        with self._partial.open("xb") as file:
            file.writelines(chunks)
        self._partial.chmod(0o700)
        self._put(path, version)

    def host_path(self, path: str) -> Path:
        return self.root / path.lstrip("/")

    def close(self) -> None:
        shutil.rmtree(self.folder_on_host)

    def _remove_folder(self, path: str) -> None:
        shutil.rmtree(self.host_path(path))
        self._placed = {p: it for p, it in self._placed.items() if not is_below(p, path)}

    def _put(self, path: str, what: object) -> None:
        try:
            self.folder(os.path.dirname(path))
            if self._placed.get(path) is _FOLDER:
                self._remove_folder(path)
            self._partial.replace(self.host_path(path))
            self._placed[path] = what
        finally:
            self._partial.unlink(missing_ok=True)
