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

SHELL = "/proc/self/sh"  # busybox, under a name that makes it a shell
OWN_PROGRAM = "/proc/self/exe"  # how busybox starts its own applets
MAX_DEPTH = 200
_FOLDER = object()


class Stage:
    def __init__(self, folder: Path) -> None:
        shutil.rmtree(folder, ignore_errors=True)  # left by a run that was killed
        self.root = folder / "root"
        self.root.mkdir(parents=True)
        self._partial = folder / "partial"
        self._placed: dict[str, object] = {}
        self.folder(os.path.dirname(SHELL))
        self._host(SHELL).touch()
        self._host(OWN_PROGRAM).symlink_to(SHELL)

    def folder(self, path: str) -> None:
        """Makes each step a real folder, so that no symlink is ever followed on the host."""
        here, names = "", list(filter(None, path.split("/")))
        if len(names) > MAX_DEPTH:
            raise os_error(errno.ENAMETOOLONG, path)
        assert ".." not in names
        for name in names:
            here += f"/{name}"
            if self._placed.get(here) is not _FOLDER:
                self._host(here).unlink(missing_ok=True)
                self._host(here).mkdir()
                self._placed[here] = _FOLDER

    def symlink(self, path: str, target: str) -> None:
        if self._placed.get(path) != target:
            self._partial.symlink_to(target)
            self._put(path, target)

    def program(self, path: str, version: tuple[object, ...], chunks: Iterable[bytes]) -> None:
        """`chunks` is read only if the file there has another `version`."""
        if self._placed.get(path) != version:
            with self._partial.open("xb") as file:
                file.writelines(chunks)
            self._partial.chmod(0o700)
            self._put(path, version)

    def close(self) -> None:
        shutil.rmtree(self.root.parent)

    def _put(self, path: str, what: object) -> None:
        try:
            if is_below(path, "/proc"):
                return
            self.folder(os.path.dirname(path))
            if self._placed.get(path) is _FOLDER:
                shutil.rmtree(self._host(path))
                self._placed = {p: it for p, it in self._placed.items() if not is_below(p, path)}
            self._partial.replace(self._host(path))
            self._placed[path] = what
        finally:
            self._partial.unlink(missing_ok=True)

    def _host(self, path: str) -> Path:
        return self.root / path.lstrip("/")
