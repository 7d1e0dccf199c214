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
import sys
import threading
from collections.abc import Iterable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from updater.engine import wire
from updater.engine.calling import DIED, ask, connect
from updater.engine.status import Result, Status
from updater.engine.wire import Connection, Message
from updater.package.address import is_web, local_path
from updater.package.payload.errors import ErrorCode, PayloadError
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

UpdateError = PayloadError  # its public name
Location = str | os.PathLike[str]
HeaderList = Mapping[str, str] | Iterable[str] | str


@dataclass(frozen=True)
class EngineStatus:
    status: Status
    percent: float
    suspended: bool


class UpdateEngineCallback:
    """Override the methods that you need. Both are called on a thread of the client's."""

    def on_status_update(self, status: Status, percent: float) -> None:
        """As on Android, `percent` runs from 0 to 1, anew for each status."""

    def on_payload_application_complete(self, error_code: ErrorCode) -> None:
        """`UpdateEngine.wait` gives the cause that goes with the code."""


class UpdateEngine:
    def __init__(
        self,
        device: Location | None = None,
        *,
        skip_programs: bool = False,
        program_time_limit: float | None = None,
    ) -> None:
        """`device` is a virtual device's folder; the other two are for postinstall programs."""
        self._device = None if device is None else Path(device).absolute()
        self._options = {"skip_programs": skip_programs, "program_time_limit": program_time_limit}
        self._binding: _Binding | None = None

    def bind(self, callback: UpdateEngineCallback, *, catch_up: bool = False) -> None:
        """Tells `callback` the present status and all that follows.

        With `catch_up` it is also told of an update that has already ended, if that waits for a
        reboot or nobody heard its result.
        """
        self.unbind()
        connection = connect(self._device)
        try:
            ask(connection, {"method": "bind", "catch_up": catch_up})
        except BaseException:
            connection.close()
            raise
        self._binding = _Binding(connection, callback)

    def unbind(self) -> None:
        if self._binding:
            self._binding.end()
            self._binding = None

    def wait(self, timeout: float | None = None) -> Result:
        """Returns the next result since `bind`. Raises TimeoutError."""
        if self._binding is None:
            raise RuntimeError("call bind() before the update that wait() is to wait for")
        try:
            return self._binding.results.get(timeout=timeout)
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

    def cleanup_applied_payload(self) -> None:
        """Starts to merge the snapshots of a slot that has booted and is marked successful."""
        self._call("merge")

    def verify_payload_metadata(
        self, metadata: Location, offset: int = 0, size: int = 0, headers: HeaderList = ()
    ) -> Result:
        """Tells whether the payload would apply. `metadata` is it, its start, or its zip."""
        payload = _payload(metadata, offset, size, headers)
        return wire.decode_result(self._call("check_applicable", payload))

    def allocate_space(
        self, metadata: Location, offset: int = 0, size: int = 0, headers: HeaderList = ()
    ) -> int:
        """Returns 0 once the new slot and its snapshots have room, or else the bytes needed."""
        return int(self._call("allocate", _payload(metadata, offset, size, headers)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.unbind()

    def _call(self, method: str, payload: Message | None = None) -> Any:
        with closing(connect(self._device)) as connection:
            return ask(connection, {"method": method, "payload": payload, **self._options})


class _Binding:
    """Passes a connection's events to a callback, on a thread of its own."""

    def __init__(self, connection: Connection, callback: UpdateEngineCallback) -> None:
        self.results: queue.SimpleQueue[Result] = queue.SimpleQueue()
        self._connection = connection
        self._callback = callback
        self._ended = False
        threading.Thread(target=self._listen, daemon=True).start()

    def end(self) -> None:
        self._ended = True
        self._connection.hang_up()

    def _listen(self) -> None:
        with closing(self._connection):
            while (event := self._connection.receive()) and not self._ended:
                if "result" in event:
                    self._complete(wire.decode_result(event["result"]))
                else:
                    status = Status(event["status"])
                    _guarded(self._callback.on_status_update, status, event["fraction"])
        if not self._ended:
            self._complete(Result(ErrorCode.kError, DIED))

    def _complete(self, result: Result) -> None:
        _guarded(self._callback.on_payload_application_complete, result.code)
        self.results.put(result)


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
