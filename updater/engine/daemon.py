"""update_engine: the service behind a Unix socket. Each connection has a thread.

A client starts one with `python -m updater.engine.daemon [DIR]`, which exits as soon as it has
neither work nor clients. A result that no client heard is kept for the next one that binds.
"""

import contextlib
import fcntl
import json
import os
import selectors
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from updater.base.host_io import reuse_buffers
from updater.engine import wire
from updater.engine.attempt import EXPECTED_ERRORS
from updater.engine.request import Request
from updater.engine.service import Service
from updater.engine.status import Result, Status
from updater.engine.wire import Connection, DaemonError, Message
from updater.errors import describe
from updater.options import RunOptions
from updater.package.payload.errors import ErrorCode, PayloadError

_POLL_SECONDS = 0.02
_FIRST_CLIENT_SECONDS = 5.0
_PREDECESSOR_SECONDS = 2.0
_REQUEST_SECONDS = 10.0


class Daemon:
    def __init__(self, device_folder: Path | None, on_log: Callable[[str], None]) -> None:
        self.on_log = on_log
        self.folder = wire.meeting_folder(device_folder)
        self._unheard = self.folder / "unheard-result"
        self._service = Service(device_folder, self)
        self._followers: set[Connection] = set()
        self._clients: list[threading.Thread] = []
        self._ending = False

    def serve(self, *, exit_when_idle: bool) -> None:
        """Serves until SIGTERM or SIGINT, which stop an update at a checkpoint."""
        reuse_buffers()
        for number in signal.SIGTERM, signal.SIGINT:
            signal.signal(number, self._on_signal)
        with self._listening() as listener, selectors.DefaultSelector() as selector:
            self.on_log(f"Listening on {self.folder / wire.SOCKET_NAME}")
            selector.register(listener, selectors.EVENT_READ)
            first_client_due = time.monotonic() + _FIRST_CLIENT_SECONDS
            while not self._ending and os.path.exists(self.folder):  # the device may be deleted
                if selector.select(_POLL_SECONDS):
                    self._accept(listener)
                    first_client_due = 0.0
                elif self._is_idle() and exit_when_idle and time.monotonic() > first_client_due:
                    break
            with contextlib.suppress(PayloadError):
                self._service.cancel()

    def on_status(self, status: Status, fraction: float) -> None:
        self._broadcast({"status": status, "fraction": fraction})

    def on_result(self, result: Result) -> None:
        message = wire.encode_result(result)
        if not self._broadcast({"result": message}):
            with contextlib.suppress(OSError):
                self._unheard.write_text(json.dumps(message))

    def _on_signal(self, *_: object) -> None:
        self._ending = True

    @contextlib.contextmanager
    def _listening(self) -> Iterator[socket.socket]:
        path = self.folder / wire.SOCKET_NAME
        with open(self.folder / "lock", "ab") as lock, socket.socket(socket.AF_UNIX) as listener:
            self._take(lock.fileno())
            path.unlink(missing_ok=True)  # a killed daemon's
            with wire.socket_address(self.folder) as address:
                listener.bind(address)
            try:
                path.chmod(0o600)
                listener.listen()
                yield listener
            finally:
                path.unlink(missing_ok=True)

    def _take(self, lock: int) -> None:
        deadline = time.monotonic() + _PREDECESSOR_SECONDS
        while time.monotonic() < deadline:
            with contextlib.suppress(BlockingIOError):
                return fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            time.sleep(_POLL_SECONDS)
        raise DaemonError(f"update_engine is already running for this device, in {self.folder}")

    def _accept(self, listener: socket.socket) -> None:
        with contextlib.suppress(OSError):
            connection = Connection(listener.accept()[0])
            self._clients.append(
                threading.Thread(target=self._talk, args=[connection], daemon=True)
            )
            self._clients[-1].start()

    def _is_idle(self) -> bool:
        self._clients = [thread for thread in self._clients if thread.is_alive()]
        return not self._clients and not self._service.is_busy

    def _talk(self, connection: Connection) -> None:
        with contextlib.closing(connection), contextlib.suppress(OSError):
            connection.socket.settimeout(_REQUEST_SECONDS)
            connection.send({"protocol": wire.PROTOCOL_VERSION, "pid": os.getpid()})
            if (request := connection.receive()) is None:
                return
            try:
                if request.get("method") == "bind":
                    self._follow(connection, bool(request.get("catch_up")))
                else:
                    connection.send({"value": self._answer(request)})
            except EXPECTED_ERRORS as error:
                code = error.code if isinstance(error, PayloadError) else ErrorCode.kError
                connection.send({"error": describe(error), "code": code})
            except (KeyError, TypeError, ValueError):
                connection.send({"error": "the request is malformed", "code": ErrorCode.kError})

    def _answer(self, message: Message) -> object:
        service, method = self._service, message["method"]
        payload = Request(**message["payload"]) if message.get("payload") else None
        options = RunOptions(
            skip_programs=bool(message.get("skip_programs")),
            program_time_limit=message.get("program_time_limit"),
        )
        if method in ("apply_payload", "switch_slot", "reset_status", "merge"):
            self._unheard.unlink(missing_ok=True)
        match method, payload:
            case "status", _:
                with service.steady_status() as (status, fraction, suspended):
                    return {"status": status, "fraction": fraction, "suspended": suspended}
            case "apply_payload", Request() as request:
                service.apply_payload(request, options)
            case "check_applicable", Request() as request:
                return wire.encode_result(service.check_applicable(request))
            case "allocate", Request() as request:
                return service.allocate(request)
            case "switch_slot", _:
                service.switch_slot(payload, options)
            case "suspend" | "resume" | "cancel" | "reset_status" | "switch_back" | "merge", _:
                getattr(service, method)()
            case _:
                raise ValueError(method)
        return None

    def _follow(self, connection: Connection, catch_up: bool) -> None:
        with self._service.steady_status() as (status, fraction, _):
            connection.send({"value": None})
            connection.send({"status": status, "fraction": fraction})
            if catch_up and (result := self._missed_result(status)):
                connection.send({"result": result})
            self._followers.add(connection)
        try:
            connection.socket.settimeout(None)
            connection.receive()  # ends when the client hangs up
        finally:
            self._followers.discard(connection)

    def _missed_result(self, status: Status) -> Message | None:
        try:
            missed = wire.decode_result(json.loads(self._unheard.read_bytes()))
            self._unheard.unlink()
        except (OSError, ValueError, KeyError, TypeError):
            missed = None
        if status is Status.UPDATED_NEED_REBOOT and not (missed and missed.success):
            missed = Result(ErrorCode.kSuccess)
        return wire.encode_result(missed) if missed else None

    def _broadcast(self, message: Message) -> bool:
        """Tells whether anyone heard. A client that has stopped reading holds nothing up."""
        return sum(follower.offer(message) for follower in self._followers.copy()) > 0


if __name__ == "__main__":
    try:
        Daemon(Path(sys.argv[1]) if sys.argv[1:] else None, lambda _: None).serve(
            exit_when_idle=True
        )
    except EXPECTED_ERRORS as failure:
        sys.exit(describe(failure))
