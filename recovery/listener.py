"""Reads the status pipe for recovery. Whatever an updater sends, memory stays bounded."""

from collections import Counter, deque

from recovery.events import DisplayCleared
from recovery.progress import InstallBar
from recovery.session import Session
from updater.device.remarks import Remark
from updater.pipe import Message, Verb, parse_message

MAX_KEPT_LINES = 200  # of each kind
_OUTPUT_LINES_SHOWN = 10


class UpdaterListener:
    def __init__(self, session: Session, bar: InstallBar) -> None:
        self._session = session
        self._bar = bar
        self.last_output: deque[str] = deque(maxlen=_OUTPUT_LINES_SHOWN)
        self._kept: dict[Verb, list[str]] = {verb: [] for verb in Verb}
        self._dropped: dict[Verb, int] = dict.fromkeys(Verb, 0)
        self._remarks: dict[Remark, None] = {}
        self._remarks_of_kind: Counter[str] = Counter()

    @property
    def remarks(self) -> tuple[Remark, ...]:
        return tuple(self._remarks)

    def on_remark(self, remark: Remark) -> None:
        if remark not in self._remarks and self._remarks_of_kind[remark.kind] < MAX_KEPT_LINES:
            self._remarks_of_kind[remark.kind] += 1
            self._remarks[remark] = None

    def sent(self, verb: Verb) -> tuple[str, ...]:
        """Returns the text of each such command, if it takes effect when the updater ends."""
        more = [f"and {self._dropped[verb]} more"] if self._dropped[verb] else []
        return (*self._kept[verb], *more)

    def warn(self, text: str) -> None:
        self.on_message(Message(Verb.WARN, text))

    def on_output(self, line: str) -> None:
        """Takes a line of the updater's stdout or stderr."""
        self._session.log(line)
        if line.strip():
            self.last_output.append(line)

    def on_status(self, line: str) -> None:
        if message := parse_message(line):
            self.on_message(message)
        elif line.strip():
            self._session.log(f"unknown command [{line[:200]}]")

    def on_message(self, message: Message) -> None:
        verb = message.verb
        if verb is Verb.UI_PRINT:
            # Old installers follow each line with a bare ui_print, to end it.
            if message.text:
                self._session.print(message.text.rstrip())
        elif verb is Verb.DEBUG:
            self._session.log(message.text)
        elif verb is Verb.REMARK:
            if remark := Remark.decode(message.text):
                self.on_remark(remark)
        elif verb is Verb.CLEAR_DISPLAY:
            self._session.emit(DisplayCleared())
        elif verb is Verb.ENABLE_REBOOT:
            self._session.log("The package allows a reboot during the install.")
        elif verb in (Verb.PROGRESS, Verb.SET_PROGRESS):
            self._move_bar(message)
        elif len(self._kept[verb]) < MAX_KEPT_LINES:
            self._kept[verb].append(message.text)
        else:
            self._dropped[verb] += 1

    def _move_bar(self, message: Message) -> None:
        if message.verb is Verb.PROGRESS and (numbers := message.numbers(2)):
            self._bar.next_segment(*numbers)
        elif message.verb is Verb.SET_PROGRESS and (numbers := message.numbers(1)):
            self._bar.fill_segment(*numbers)
        else:
            self._session.log(f'invalid "{message.verb}" parameters: {message.text[:200]}')
