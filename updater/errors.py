"""Failures that a user can cause, split by what is at fault.

The message of each names the cause, the values involved and, where there is one, the next step.
Commands print it as it is, with no traceback.
"""


class UpdaterError(Exception):
    """Base of every failure this package reports on purpose."""


class PackageError(UpdaterError):
    """The package, or something in it, is malformed or past a limit."""


class PatchError(PackageError):
    """A patch is damaged, or does not fit its source."""


class DeviceError(UpdaterError):
    """The device lacks something, or refuses."""


class MissingToolError(UpdaterError):
    """A program or library of the host is needed and not installed."""

    def __init__(self, tool: str, purpose: str, debian_package: str) -> None:
        super().__init__(
            f"{purpose} needs {tool}, which is not installed (Debian: {debian_package})"
        )
        self.tool = tool
