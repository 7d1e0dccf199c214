"""Output files that appear whole or not at all.

The writer locks its temporary file. One that nobody has locked was left by a killed program, and
the next to write in that folder removes it.
"""

import errno
import fcntl
import functools
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from updater.base.host_io import sync_path
from updater.errors import UpdaterError

# Leaves room for the prefix and suffix within a file name's 255 bytes, in any script.
_NAME_CHARACTERS = 48
_SUFFIX = ".edify-recovery.part"


@contextmanager
def atomic_output(path: str | os.PathLike[str], *, sync: bool = True) -> Iterator[BinaryIO]:
    """Yields a new file beside `path`, open to write and read, that becomes `path` on success.

    Its `.name` is the temporary path. With `sync` off it is whole after a crash of this program,
    but perhaps not after a power cut: for output that is large and can be made again.
    """
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EINVAL, "Not a regular file, so it cannot be the output", path)
    target = Path(os.path.realpath(path))  # a symlink stays, and its file is replaced
    _remove_abandoned(target.parent)
    name = f".{target.name[:_NAME_CHARACTERS]}.{os.urandom(4).hex()}{_SUFFIX}"
    temporary = target.with_name(name)
    try:
        with _create_locked(temporary) as stream:
            yield stream
            stream.flush()
            if sync:
                os.fsync(stream.fileno())
            os.replace(temporary, target)
    except BaseException as error:
        with suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and str(error.filename) == str(temporary):
            error.filename = os.fspath(path)
        raise
    if sync:
        with suppress(OSError):  # some file systems cannot, and the file itself is in place
            sync_path(target.parent)


def refuse_overwriting(output: Path, *inputs: Path | None) -> None:
    if output.exists() and any(path and path.exists() and output.samefile(path) for path in inputs):
        raise UpdaterError(f"{output} is an input, and would be overwritten. Name another output")


@contextmanager
def scratch_folder(beside_output: Path | None = None) -> Iterator[Path]:
    """Yields a folder in /tmp, or a hidden one for work that /tmp may have no room for."""
    parent, prefix = beside_output or Path(tempfile.gettempdir()), "." if beside_output else "tmp"
    parent.stat()  # so that an error names the folder, and not a made-up name in it
    _remove_abandoned(parent)
    while True:
        with ExitStack() as stack, tempfile.TemporaryDirectory(_SUFFIX, prefix, parent) as folder:
            stack.callback(shutil.rmtree, folder, ignore_errors=True)  # if a signal cut that short
            with suppress(OSError):
                descriptor = os.open(folder, os.O_RDONLY)
                stack.callback(os.close, descriptor)
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            if os.path.exists(folder):  # or another program took it for abandoned just now
                yield Path(folder)
                return


def _create_locked(path: Path) -> BinaryIO:
    while True:
        stream = open(path, "x+b")  # noqa: SIM115
        with suppress(OSError):  # where there are no locks, nothing is removed either
            fcntl.flock(stream, fcntl.LOCK_EX)
        if path.exists():
            return stream
        stream.close()  # another program took it for abandoned before it was locked


@functools.lru_cache(maxsize=1)  # a series of files in one folder costs one look
def _remove_abandoned(folder: Path) -> None:
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):
            descriptor = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(path) if path.is_dir() else path.unlink()
            finally:
                os.close(descriptor)
