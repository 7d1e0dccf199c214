"""The built-in updater as our recovery starts it: early, so that it loads during verification.

Its stdin is a socket. Until the orders come over that, it holds neither the package nor the device:
their descriptors come with the orders, and those are sent only once the signature holds.
"""

import fcntl
import gc
import json
import os
import select
import socket
import sys
from collections.abc import Sequence
from typing import NamedTuple

_MOST_DESCRIPTORS = 16


class Orders(NamedTuple):
    status_fd: int
    package_fd: int
    is_retry: bool
    environment: dict[str, str]
    descriptors: list[int]  # all that are handed over; each keeps its number

    def send(self, channel: socket.socket) -> None:
        socket.send_fds(channel, [b"\0"], self.descriptors)
        channel.sendall(json.dumps(self).encode() + b"\n")

    @classmethod
    def receive(cls, channel: socket.socket) -> "Orders | None":
        """Returns None if recovery has gone."""
        received = socket.recv_fds(channel, 1, _MOST_DESCRIPTORS)[1]
        with channel.makefile("rb") as stream:
            line = stream.readline()
        if not line.endswith(b"\n"):
            return None
        orders = cls(*json.loads(line))
        _renumber(received, orders.descriptors)
        return orders


def _renumber(descriptors: Sequence[int], numbers: Sequence[int]) -> None:
    clear_of_all = max(*descriptors, *numbers) + 1
    spares = [fcntl.fcntl(each, fcntl.F_DUPFD, clear_of_all) for each in descriptors]
    for each in descriptors:
        os.close(each)
    for spare, number in zip(spares, numbers, strict=True):
        os.dup2(spare, number)
        os.close(spare)


def main() -> int:
    gc.disable()  # loading makes no garbage
    from edify.parser import parse
    from updater.base.host_io import reuse_buffers
    from updater.child import run_updater

    reuse_buffers()
    parse(b"loads_the_grammar", "")
    channel = socket.socket(fileno=0)
    if not select.select([channel], [], [], 0)[0]:  # with time to spare, it is likely a block OTA
        import updater.block.update  # noqa: F401
    gc.freeze()  # what has been loaded stays, so the collector need not search it again
    gc.enable()
    orders = Orders.receive(channel)
    channel.detach()
    if orders is None:
        return 1
    os.environ.update(orders.environment)
    status = run_updater(orders.status_fd, f"/dev/fd/{orders.package_fd}", orders.is_retry)
    gc.freeze()  # recovery is waiting, and Python would search every object on its way out
    return status


if __name__ == "__main__":
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit(1)
