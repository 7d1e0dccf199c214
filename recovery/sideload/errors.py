"""How a sideload can fail before there is a package to verify."""

from updater.errors import UpdaterError


class SideloadError(UpdaterError):
    """No whole package arrived."""


class SideloadCancelledError(SideloadError):
    """The user at the device stopped it."""


class ProtocolError(SideloadError):
    """The peer sent what adb would not. It costs that connection only."""
