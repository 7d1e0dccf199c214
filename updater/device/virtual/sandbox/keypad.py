"""The phone's keys, pressed by a script: each question gets the next of `Program.keys`."""

import contextlib
import os
import select
import struct
import time

from updater.device.base import Device
from updater.device.program import Program, ProgramStoppedError
from updater.device.remarks import RemarkKind
from updater.device.virtual.sandbox.notices import Notices

EVENT_DEVICE = "/dev/input/event0"
KEYS = {"up": (115, "KEY_VOLUMEUP"), "down": (114, "KEY_VOLUMEDOWN"), "power": (116, "KEY_POWER")}
PATIENCE_SECONDS = 30  # for how long "none" presses nothing
_UNSCRIPTED_SECONDS = 10
_MOST_UNSCRIPTED = 100
_UP_AT_FIRST = 10
_QUESTIONS = "/dev/.questions"  # on the ramdisk, with a byte for each so far
_EV_SYN, _EV_KEY = 0, 1


class Keypad:
    def __init__(self, device: Device, program: Program, notices: Notices) -> None:
        self._files = device.files
        self._program = program
        self._notices = notices
        self._waiting: list[tuple[float, int, bool]] = []  # until when, a pipe, is it 64-bit

    def next_key(self) -> str:
        with self._files.create(_QUESTIONS, append=True) as writer:
            writer.write(b".")
        number, scripted = self._files.info(_QUESTIONS).size, self._program.keys
        if number <= len(scripted):
            key, why = scripted[number - 1], "as --keys says"
        elif (extra := number - len(scripted)) > _MOST_UNSCRIPTED:
            raise ProgramStoppedError(
                f"{self._program.argv[0]} asked for a key {_MOST_UNSCRIPTED} times, and was "
                "stopped. Give its answers with --keys, as in --keys up,down"
            )
        else:
            # Up is "yes" to most installers. In a menu it only moves, and down chooses.
            key = "down" if extra > _UP_AT_FIRST and extra % 2 else "up"
            why = "as --keys gives no answer to it"
        self._notices.remark(RemarkKind.KEY_PRESS, key, f"question {number} got {key}, {why}")
        return key

    def open_events(self, is_64_bit: bool) -> int:
        """Returns a descriptor of EVENT_DEVICE. Programs that read it tend to have a time-out."""
        is_scripted = len(self._files.read_if_present(_QUESTIONS) or b"") < len(self._program.keys)
        key = self.next_key() if is_scripted else None
        theirs, ours = os.pipe()
        if key in KEYS:
            _press(ours, key, is_64_bit)
        else:
            seconds = PATIENCE_SECONDS if key else _UNSCRIPTED_SECONDS
            self._waiting.append((time.monotonic() + seconds, ours, is_64_bit))
        return theirs

    def answer_waiting(self) -> None:
        """Presses a key for each program that has waited long enough, and is still reading."""
        for waiting in self._waiting.copy():
            until, pipe, is_64_bit = waiting
            if not _has_reader(pipe):
                self._waiting.remove(waiting)
                os.close(pipe)
            elif until < time.monotonic():
                key = self.next_key()
                self._waiting.remove(waiting)
                _press(pipe, key if key in KEYS else "up", is_64_bit)

    def close(self) -> None:
        while self._waiting:
            os.close(self._waiting.pop()[1])


def key_events(key: str) -> list[tuple[int, int, int]]:
    """Returns the type, code and value of each event of a press and its release."""
    code = KEYS[key][0]
    return [(_EV_KEY, code, 1), (_EV_SYN, 0, 0), (_EV_KEY, code, 0), (_EV_SYN, 0, 0)]


def _press(pipe: int, key: str, is_64_bit: bool) -> None:
    layout = struct.Struct("<qqHHi" if is_64_bit else "<iiHHi")
    seconds = int(time.time())
    with contextlib.suppress(BrokenPipeError), open(pipe, "wb", 0) as file:
        file.write(b"".join(layout.pack(seconds, 500_000, *event) for event in key_events(key)))


def _has_reader(pipe: int) -> bool:
    poller = select.poll()
    poller.register(pipe, select.POLLOUT)
    return not any(events & select.POLLERR for _, events in poller.poll(0))
