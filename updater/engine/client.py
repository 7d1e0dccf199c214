"""The Python API of the daemon, after Android's UpdateEngine.

    class Printer(UpdateEngineCallback):
        def on_status_update(self, status, percent):
            print(status.name, percent)

    with UpdateEngine("my-device") as engine:
        engine.bind(Printer())
        engine.apply_payload("https://example.com/ota.zip")
        print(engine.wait().code.label)

A daemon is started when none runs. A request that it refuses raises UpdateError.
"""

import os
import queue
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from updater.engine import wire
from updater.engine.status import Result, Status
from updater.engine.wire import Connection, DaemonError, Message
from updater.options import RunOptions
from updater.package.location import is_web, local_path
from updater.package.payload.errors import ErrorCode, UpdateError
from updater.package.payload.headers import parse_headers

__all__ = [
    "EngineStatus",
    "ErrorCode",
    "Result",
    "Status",
    "UpdateEngine",
    "UpdateEngineCallback",
    "UpdateError",
]

Location = str | os.PathLike[str]
HeaderList = Mapping[str, str] | Iterable[str] | str

_START_SECONDS = 60.0
_POLL_SECONDS = 0.005
_DIED = "update_engine has died. Apply the update again to go on from its last checkpoint"


@dataclass(frozen=True)
class EngineStatus:
    status: Status
    percent: float
    suspended: bool


class UpdateEngineCallback:
    """Override what you need. Both are called on a thread of the client's."""

    def on_status_update(self, status: Status, percent: float) -> None:
        """As on Android, `percent` runs from 0 to 1, anew for each status."""

    def on_payload_application_complete(self, error_code: ErrorCode) -> None:
        """`UpdateEngine.wait` gives the cause that goes with the code."""


class UpdateEngine:
    def __init__(self, device: Location | None = None, options: RunOptions | None = None) -> None:
        """`device` is a virtual device's folder; `options` are for postinstall programs."""
        self._device = None if device is None else Path(device).absolute()
        self._options = options or RunOptions()
        self._folder = wire.meeting_folder(self._device)
        self._bound: tuple[Connection, threading.Event] | None = None
        self._results: queue.SimpleQueue[Result] = queue.SimpleQueue()

    def bind(self, callback: UpdateEngineCallback, *, catch_up: bool = False) -> None:
        """Tells `callback` the present status and all that follows.

        With `catch_up` it is also told of an update that has already ended, if that waits for a
        reboot or nobody heard its result.
        """
        self.unbind()
        connection, unbound = self._connect(), threading.Event()
        try:
            _ask(connection, {"method": "bind", "catch_up": catch_up})
        except BaseException:
            connection.close()
            raise
        self._bound = connection, unbound
        arguments = connection, unbound, callback
        threading.Thread(target=self._listen, args=arguments, daemon=True).start()

    def unbind(self) -> None:
        if self._bound:
            connection, unbound = self._bound
            unbound.set()
            connection.hang_up()
            self._bound = None

    def wait(self, timeout: float | None = None) -> Result:
        """The next result since `bind`. Raises TimeoutError."""
        if self._bound is None:
            raise RuntimeError("call bind() before the update that wait() is to wait for")
        try:
            return self._results.get(timeout=timeout)
        except queue.Empty:
            raise TimeoutError(f"the update has not ended in {timeout} seconds") from None

    def status(self) -> EngineStatus:
        reply = self._call("status")
        return EngineStatus(Status(reply["status"]), reply["fraction"], reply["suspended"])

    def apply_payload(
        self, url: Location, offset: int = 0, size: int = 0, headers: HeaderList = ()
    ) -> None:
        """Starts an update. Of an OTA zip, the path or URL is enough."""
        self._call("apply_payload", _payload(url, offset, size, headers))

    def suspend(self) -> None:
        self._call("suspend")

    def resume(self) -> None:
        self._call("resume")

    def cancel(self) -> None:
        self._call("cancel")

    def reset_status(self) -> None:
        self._call("reset_status")

    def set_should_switch_slot_on_reboot(
        self, metadata: Location | None = None, headers: HeaderList = ()
    ) -> None:
        """Starts to verify and activate the applied update, which must be `metadata`'s if given."""
        self._call("switch_slot", _payload(metadata, 0, 0, headers) if metadata else None)

    def reset_should_switch_slot_on_reboot(self) -> None:
        self._call("switch_back")

    def verify_payload_metadata(
        self, metadata: Location, offset: int = 0, size: int = 0, headers: HeaderList = ()
    ) -> Result:
        """Whether the payload would apply. `metadata` is it, its start, or its zip."""
        payload = _payload(metadata, offset, size, headers)
        return wire.decode_result(self._call("check_applicable", payload))

    def allocate_space(
        self, metadata: Location, offset: int = 0, size: int = 0, headers: HeaderList = ()
    ) -> int:
        """0 once the new slot is laid out in super; else the bytes that it would need."""
        return int(self._call("allocate", _payload(metadata, offset, size, headers)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.unbind()

    def _call(self, method: str, payload: Message | None = None) -> Any:
        with closing(self._connect()) as connection:
            options = asdict(self._options)
            return _ask(connection, {"method": method, "payload": payload, "options": options})

    def _listen(
        self, connection: Connection, unbound: threading.Event, callback: UpdateEngineCallback
    ) -> None:
        with closing(connection):
            while (event := connection.receive()) and not unbound.is_set():
                if "result" in event:
                    self._complete(callback, wire.decode_result(event["result"]))
                else:
                    _guarded(callback.on_status_update, Status(event["status"]), event["fraction"])
        if not unbound.is_set():
            self._complete(callback, Result(ErrorCode.kError, _DIED))

    def _complete(self, callback: UpdateEngineCallback, result: Result) -> None:
        _guarded(callback.on_payload_application_complete, result.code)
        self._results.put(result)

    def _connect(self) -> Connection:
        daemon, deadline = None, time.monotonic() + _START_SECONDS
        while not (connection := _greeted(self._folder)):
            status = daemon.poll() if daemon else 0
            if status == 0:  # none runs, or the one we started has served another and left
                daemon = self._start_daemon()
            elif status or time.monotonic() > deadline:
                cause = (self._folder / "stderr").read_text(errors="replace").strip()
                raise DaemonError(f"update_engine does not start: {cause or 'it does not answer'}")
            time.sleep(_POLL_SECONDS)
        return connection

    def _start_daemon(self) -> "subprocess.Popen[bytes]":
        with open(self._folder / "stderr", "wb") as stderr:
            daemon = subprocess.Popen(
                # -P: a folder named like one of our packages must not be imported from the cwd.
                [
                    sys.executable,
                    "-P",
                    "-m",
                    "updater.engine.daemon",
                    *filter(None, [self._device]),
                ],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=stderr,
                start_new_session=True,
            )
        threading.Thread(target=daemon.wait, daemon=True).start()  # leaves no zombie
        return daemon


def _greeted(folder: Path) -> Connection | None:
    """None if no daemon runs, or it is just leaving."""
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


def _ask(connection: Connection, request: Message) -> Any:
    with suppress(ConnectionError):
        connection.send(request)
    if (reply := connection.receive()) is None:
        raise DaemonError(_DIED)
    if "error" in reply:
        raise UpdateError(ErrorCode(reply["code"]), reply["error"])
    return reply["value"]


def _payload(location: Location, offset: int, size: int, headers: HeaderList) -> Message:
    """The daemon has another working folder."""
    if offset < 0 or size < 0:
        raise ValueError("the offset and the size cannot be negative")
    text = os.fspath(location)
    if isinstance(headers, Mapping):
        headers = [f"{key}={value}" for key, value in headers.items()]
    return {
        "location": text if is_web(text) else os.path.join(os.getcwd(), local_path(text)),
        "offset": offset,
        "size": size,
        "headers": parse_headers([headers] if isinstance(headers, str) else headers),
    }


def _guarded(callback: Any, *arguments: object) -> None:
    """A callback that raises must not keep the result from `wait`."""
    try:
        callback(*arguments)
    except Exception:
        sys.excepthook(*sys.exc_info())
