"""Descriptors that are exchanged for one system call.

mmap and fchdir are the kernel's to carry out, and need more than the read-only descriptors that
programs have. The caller gets another under the same number, and its own back at its next call.
"""

import contextlib
import os

from updater.device.virtual.sandbox.abi import signed
from updater.device.virtual.sandbox.limits import MAX_PROCESSES
from updater.device.virtual.sandbox.seccomp import SystemCall


class Swaps:
    def __init__(self) -> None:
        # By pid: the number, the caller's own descriptor, and what stands in its place.
        self._swapped: dict[int, tuple[int, int, os.stat_result]] = {}

    def swap(self, request: SystemCall, number: int, substitute: int) -> None:
        """Puts `substitute` in the place of the caller's descriptor, and closes it here."""
        try:
            original = request.descriptor(number)
            os.lseek(substitute, os.lseek(original, 0, os.SEEK_CUR), os.SEEK_SET)
            request.replace(signed(number), substitute)
            self._swapped[request.pid] = signed(number), os.dup(original), os.fstat(substitute)
        finally:
            os.close(substitute)
        if len(self._swapped) > MAX_PROCESSES:  # of those that were killed
            os.close(self._swapped.pop(next(iter(self._swapped)))[1])

    def undo(self, request: SystemCall) -> None:
        if request.pid not in self._swapped:
            return
        number, original, substitute = self._swapped.pop(request.pid)
        with contextlib.suppress(OSError):  # it has been closed
            current = request.descriptor(number)
            if os.path.samestat(os.fstat(current), substitute):
                os.lseek(original, os.lseek(current, 0, os.SEEK_CUR), os.SEEK_SET)
                request.replace(number, original)
        os.close(original)

    def close(self) -> None:
        while self._swapped:
            os.close(self._swapped.popitem()[1][1])
