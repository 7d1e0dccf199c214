"""A sideload can fail in these ways before there is a package to verify."""

from updater.errors import UpdaterError


class SideloadError(UpdaterError):
    """No whole package arrived."""


class SideloadCancelledError(SideloadError):
    """The user at the device stopped it."""


class RebootRequestedError(SideloadCancelledError):
    """The host sent `adb reboot` in place of a package."""

    def __init__(self, target: str) -> None:
        super().__init__(f"`{f'adb reboot {target}'.strip()}` came first; nothing was installed")
        self.target = target


class ProtocolError(SideloadError):
    """The peer sent what adb would not. It costs that connection only."""
