"""Output files that appear whole or not at all."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

# Leaves room for the prefix and suffix within a file name's 255 bytes, in any script.
_NAME_CHARACTERS = 48


@contextmanager
def atomic_output(path: str | os.PathLike[str], *, sync: bool = True) -> Iterator[BinaryIO]:
    """Yields a new file beside `path`, open to write and read, that becomes `path` on success.

    Its `.name` is the temporary path. With `sync` off it is whole after a crash of this program,
    but perhaps not after a power cut: for output that is large and can be made again.
    """
    if os.path.exists(path) and not os.path.isfile(path):
        raise OSError(errno.EINVAL, "Not a regular file, so it cannot be the output", path)
    target = Path(os.path.realpath(path))  # a symlink stays, and its file is replaced
    temporary = target.with_name(f".{target.name[:_NAME_CHARACTERS]}.{os.urandom(4).hex()}.part")
    try:
        with open(temporary, "x+b") as stream:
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
        _sync_folder(target.parent)


def _sync_folder(folder: Path) -> None:
    with suppress(OSError):  # some file systems cannot, and the file itself is in place
        fd = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(fd)
        finally:
            os.close(fd)
