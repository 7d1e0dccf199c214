"""Failures that a user can cause, split by what is at fault.

The message of each names the cause, the values involved and, where there is one, the next step.
Commands print it as it is, with no traceback.
"""

import os

# Input within every limit can still be too much for a small machine.
EXHAUSTION = (MemoryError, RecursionError)


class UpdaterError(Exception):
    """This is the base of every failure this package reports on purpose."""


class PackageError(UpdaterError):
    """The package, or something in it, is malformed or past a limit."""


class DuplicateEntryError(PackageError):
    """A zip has a name twice. Unlike other faults of a zip, it does not stop every phone."""


class PatchError(PackageError):
    """A patch is damaged, or does not fit its source."""


class DeviceError(UpdaterError):
    """The device lacks something, or refuses."""


class NoPartitionError(DeviceError):
    """The device has no partition of that name or path."""


class MissingToolError(UpdaterError):
    """A program or library of the host is needed and not installed."""

    def __init__(self, tool: str, purpose: str, debian_package: str) -> None:
        super().__init__(
            f"{purpose} needs {tool}, which is not installed (Debian: {debian_package})"
        )
        self.tool = tool


def describe(error: Exception) -> str:
    """Returns one line for a person, with no "[Errno 2]"."""
    if isinstance(error, MemoryError):
        return "out of memory: this input needs more than is free, or than `ulimit -v` allows"
    if isinstance(error, RecursionError):
        return "out of stack: something in this input is nested too deeply"
    if isinstance(error, OSError) and error.strerror:
        named = isinstance(error.filename, str | bytes | os.PathLike)
        return f"{os.fsdecode(error.filename)}: {error.strerror}" if named else error.strerror
    return str(error)
