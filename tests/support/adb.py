"""The real adb client, with a server of its own that looks for no other device."""

import socket
from contextlib import contextmanager

from tests.support.commands import run


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Adb:
    def __init__(self, home):
        self._argv = ["adb", "-P", str(free_port())]
        self._env = {"HOME": home, "ADB_MDNS": 0, "ADB_EMU": 0}

    def __call__(self, *words, status=0):
        return run(*self._argv, *words, status=status, env=self._env).text

    def sideload(self, address, package, status=0):
        assert "connected to" in self("connect", address)
        return self("-s", address, "sideload", package, status=status)


@contextmanager
def private_adb(home):
    adb = Adb(home)
    try:
        yield adb
    finally:
        adb("kill-server", status=None)
