"""Starts the process of our updater before it is known to be needed."""

import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

Started = tuple[subprocess.Popen[bytes], socket.socket]

_early: list[Started] = []


def take_or_start() -> Started:
    """Returns the process and the channel for its orders, which are then the caller's."""
    return _early.pop() if _early else _start()


@contextmanager
def started_early() -> Iterator[None]:
    """Starts the process now, for whoever first takes it meanwhile."""
    with suppress(OSError):
        _early.append(_start())
    try:
        yield
    finally:
        if _early:
            stop(*_early.pop())


def stop(child: subprocess.Popen[bytes], channel: socket.socket) -> None:
    with child, channel:
        child.kill()


def _start() -> Started:
    ours, theirs = socket.socketpair()
    # -P: a folder named like one of our packages must not be imported from the cwd.
    argv = [sys.executable, "-P", "-m", "updater.standby"]
    # By default glibc gives each thread its own heap, and each keeps the largest buffers it had.
    environment = {"MALLOC_ARENA_MAX": "2", **os.environ}
    with theirs:
        try:
            pipe, merged = subprocess.PIPE, subprocess.STDOUT
            return subprocess.Popen(
                argv, env=environment, stdin=theirs.fileno(), stdout=pipe, stderr=merged
            ), ours
        except BaseException:
            ours.close()
            raise
