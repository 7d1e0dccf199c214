"""Waits for a package from adb, and then installs it like any other."""

import socket
from collections.abc import Callable
from contextlib import ExitStack
from typing import BinaryIO

from recovery.address import Address, parse_address
from recovery.events import Phase, Progress
from recovery.install import install_from_file
from recovery.outcome import Next, Outcome
from recovery.session import Session
from recovery.sideload.errors import RebootRequestedError, SideloadCancelledError, SideloadError
from recovery.sideload.server import SideloadServer
from updater.base.sizes import format_size
from updater.device.base import Device
from updater.device.bcb import Bcb, write_bcb
from updater.errors import UpdaterError, describe

PACKAGE_NAME = "/sideload/package.zip"  # as a phone's last_install has it
LISTEN_PROPERTY = "ro.recovery.sideload.listen"
MAX_NOTES_SHOWN = 50


def sideload(session: Session) -> Next | None:
    """Reports its outcome to the session. Returns the restart that is due, if any.

    That is one for the package's next stage, or for `adb reboot`; the BCB holds what is to follow.
    """
    device = session.device
    session.begin(Phase.SIDELOADING)
    try:
        with ExitStack() as stack:
            accept_usb = _open_usb(session, stack)
            server = SideloadServer(
                session.listen or _configured_address(device),
                device.properties(),
                device.scratch_file,
                _Reporter(session),
                accept_usb,
            )
            stack.enter_context(server)
            package = _await_package(session, server, with_usb=accept_usb is not None)
            result = install_from_file(session, package, PACKAGE_NAME)
            session.finish(result.outcome)
            server.finish(success=result.outcome.success)
    except (UpdaterError, OSError) as error:
        how = "cancelled" if isinstance(error, SideloadCancelledError) else "failed"
        session.finish(Outcome(False, f"Sideload {how}", describe(error)))
        return _reboot(device, error.target) if isinstance(error, RebootRequestedError) else None
    if result.reboot_to is not None:
        session.print("The package has another stage: after the restart, send it again.")
        session.print('If adb then says "device offline", run `adb disconnect` first.')
    return result.next_boot


def _reboot(device: Device, target: str) -> Next:
    back_to_the_menu = Bcb().asking_recovery_for(["--show_text"])
    write_bcb(device, back_to_the_menu if target == "recovery" else Bcb())
    return Next.restart_to(target)


def _open_usb(session: Session, stack: ExitStack) -> Callable[[], socket.socket | None] | None:
    """Without USB there is still TCP, so a failure here is only told."""
    if session.device.is_virtual:
        return None
    from recovery.sideload.gadget import find_controller
    from recovery.sideload.usb import usb_port

    properties = session.device.properties()
    try:
        controller = find_controller(properties)
        return stack.enter_context(usb_port(controller, properties)).accept if controller else None
    except (SideloadError, OSError) as error:
        session.print(f"Not listening on USB: {describe(error)}")
        return None


def _configured_address(device: Device) -> Address:
    try:
        return parse_address(device.properties().get(LISTEN_PROPERTY, ""))
    except ValueError as error:
        raise SideloadError(f"the device's {LISTEN_PROPERTY} is wrong: {error}") from error


def _await_package(session: Session, server: SideloadServer, *, with_usb: bool) -> BinaryIO:
    address = server.address
    target = f"THIS_DEVICE:{address.port}" if address.is_wildcard else address
    try:
        session.begin(Phase.SIDELOADING, f"on {address}{' and USB' * with_usb}")
        session.print("Now send the package you want to apply:")
        if with_usb:
            session.print("  adb sideload update.zip\nor, over TCP:")
        session.print(f"  adb connect {target}\n  adb -s {target} sideload update.zip")
        package = server.receive()
    except (KeyboardInterrupt, SystemExit):
        # Nothing has begun, so the next boot must not be left waiting for adb.
        write_bcb(session.device, Bcb())
        raise
    session.emit(Progress(0.0))
    return package


class _Reporter:
    """Tells the screen what the server sees."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._notes = 0

    def began(self, size: int) -> None:
        self._session.print(f"Receiving {format_size(size)}...")

    def progressed(self, fraction: float) -> None:
        self._session.emit(Progress(fraction))

    def refused(self, reason: str) -> None:
        self.noted(f"Refused: {reason}")

    def noted(self, news: str) -> None:
        self._notes += 1
        if self._notes <= MAX_NOTES_SHOWN:
            self._session.print(news)

    def cancelled(self) -> bool:
        return self._session.console.cancelled()
