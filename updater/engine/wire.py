"""How the daemon and its clients meet and talk.

They meet in a folder that only its owner can enter. Each message is a line of JSON. The daemon
greets a connection with its protocol's version; the client sends one request and gets one reply.
After the reply to "bind", events follow for as long as the connection lasts.
"""

import contextlib
import json
import os
import socket
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from updater.base.sizes import MIB
from updater.device.virtual.state import STATE_FILE
from updater.engine.status import Result
from updater.errors import DeviceError
from updater.package.payload.errors import ErrorCode

PROTOCOL_VERSION = 1
MAX_MESSAGE_SIZE = MIB
SOCKET_NAME = "socket"

_MACHINE_FOLDER = Path("/run/update_engine")
_MAX_SOCKET_PATH = 100  # sockaddr_un holds 104 bytes on macOS, and 108 on Linux

Message = dict[str, Any]


class DaemonError(DeviceError):
    """The daemon cannot be reached or started, or has died."""


def meeting_folder(device_folder: Path | None) -> Path:
    """Makes it if need be, once it is sure that there is such a device."""
    if device_folder is None or not (device_folder / STATE_FILE).is_file():
        from updater.device.opening import open_device

        open_device(device_folder).close()  # says what is wrong, unless this machine is the device
    folder = device_folder.absolute() / "run/update_engine" if device_folder else _MACHINE_FOLDER
    try:
        folder.mkdir(0o700, parents=True, exist_ok=True)
        folder.chmod(0o700)
    except OSError as error:
        raise DaemonError(
            f"update_engine needs to write to {folder}, for its socket: {error.strerror}. "
            "`recovery slot` shows the slots without it"
        ) from None
    return folder


@contextlib.contextmanager
def socket_address(folder: Path) -> Iterator[str]:
    """Yields a name for the socket that is short enough, however long the folder's is."""
    path = os.fspath(folder / SOCKET_NAME)
    if len(os.fsencode(path)) <= _MAX_SOCKET_PATH:
        yield path
    elif os.path.isdir("/proc/self/fd"):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            yield f"/proc/self/fd/{descriptor}/{SOCKET_NAME}"
        finally:
            os.close(descriptor)
    else:
        with contextlib.chdir(folder):
            yield SOCKET_NAME


class Connection:
    def __init__(self, peer: socket.socket) -> None:
        self.socket = peer
        self._lines = peer.makefile("rb")

    def send(self, message: Message) -> None:
        self.socket.sendall(_encode(message))

    def offer(self, message: Message) -> bool:
        """Sends without waiting, and hangs up on a peer that has no room."""
        data = _encode(message)
        with contextlib.suppress(OSError):
            if self.socket.send(data, socket.MSG_DONTWAIT) == len(data):
                return True
        self.hang_up()
        return False

    def receive(self) -> Message | None:
        """Returns None once the peer has gone, or has sent something that is no message."""
        try:
            message = json.loads(self._lines.readline(MAX_MESSAGE_SIZE))
        except (OSError, ValueError, RecursionError):
            return None
        return message if isinstance(message, dict) else None

    def hang_up(self) -> None:
        """Wakes a thread that waits in `receive`."""
        with contextlib.suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def close(self) -> None:
        self.hang_up()
        self._lines.close()
        self.socket.close()


def encode_result(result: Result) -> Message:
    return asdict(result)


def decode_result(message: Message) -> Result:
    notes = tuple(message["warnings"]), tuple(message["skipped"])
    return Result(ErrorCode(message["code"]), message["message"], *notes)


def _encode(message: Message) -> bytes:
    return json.dumps(message).encode() + b"\n"
