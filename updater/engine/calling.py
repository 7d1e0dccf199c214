"""A client's side of the socket: reaching the daemon, starting it if need be, and asking it."""

import socket
import subprocess
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from updater.engine import wire
from updater.engine.wire import Connection, DaemonError, Message
from updater.package.payload.errors import ErrorCode, PayloadError

DIED = "update_engine has died. Apply the update again to go on from its last checkpoint"

_START_SECONDS = 60.0
_POLL_SECONDS = 0.005


def connect(device_folder: Path | None) -> Connection:
    folder = wire.meeting_folder(device_folder)
    daemon, deadline = None, time.monotonic() + _START_SECONDS
    while not (connection := _greeted(folder)):
        status = daemon.poll() if daemon else 0
        if status or time.monotonic() > deadline:
            cause = (folder / "stderr").read_text(errors="replace").strip()
            raise DaemonError(f"update_engine does not start: {cause or 'it does not answer'}")
        if status == 0:  # none runs, or the one we started has served another and left
            daemon = _start_daemon(device_folder, folder / "stderr")
        time.sleep(_POLL_SECONDS)
    return connection


def ask(connection: Connection, request: Message) -> Any:
    with suppress(ConnectionError):
        connection.send(request)
    if (reply := connection.receive()) is None:
        raise DaemonError(DIED)
    if "error" in reply:
        raise PayloadError(ErrorCode(reply["code"]), reply["error"])
    return reply["value"]


def _start_daemon(device_folder: Path | None, errors: Path) -> "subprocess.Popen[bytes]":
    with open(errors, "wb") as stderr:
        daemon = subprocess.Popen(
            # -P: a folder named like one of our packages must not be imported from the cwd.
            [sys.executable, "-P", "-m", "updater.engine.daemon", *filter(None, [device_folder])],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=stderr,
            start_new_session=True,
        )
    threading.Thread(target=daemon.wait, daemon=True).start()  # leaves no zombie
    return daemon


def _greeted(folder: Path) -> Connection | None:
    """Returns None if no daemon runs, or it is just leaving."""
    connection = Connection(socket.socket(socket.AF_UNIX))
    greeting = None
    with suppress(FileNotFoundError, ConnectionError), wire.socket_address(folder) as address:
        connection.socket.connect(address)
        greeting = connection.receive()
    if greeting and greeting.get("protocol") == wire.PROTOCOL_VERSION:
        return connection
    connection.close()
    if greeting:
        raise DaemonError(
            f"update_engine (process {greeting.get('pid')}) is of another release; stop it"
        )
    return None
