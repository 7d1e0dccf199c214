"""What an install met that its exit status does not tell."""

import json
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

_LONGEST_FIELD = 600  # so that a remark fits on one line of the status pipe


class RemarkKind(StrEnum):
    MISSING_TOOL = "missing_tool"  # recoveries have it, and the sandbox does not
    MISSING_EMULATOR = "missing_emulator"
    MISSING_SANDBOX = "missing_sandbox"
    UNSUPPORTED = "unsupported"  # a system call, a device node or a linker

    FAILED_COMMAND = "failed_command"
    STAND_IN = "stand_in"  # something of ours answered in place of the real thing
    KEY_PRESS = "key_press"


_NOT_GAPS = RemarkKind.FAILED_COMMAND, RemarkKind.STAND_IN, RemarkKind.KEY_PRESS


@dataclass(frozen=True)
class Remark:
    kind: RemarkKind
    subject: str  # the tool, call, program or key; for a failed command, its command line
    text: str  # a sentence for the user; for a failed command, its own message

    @property
    def is_gap(self) -> bool:
        """Tells whether a phone has what was lacking here, so that its result may differ."""
        return self.kind not in _NOT_GAPS

    def encode(self) -> str:
        return json.dumps([self.kind, self.subject[:_LONGEST_FIELD], self.text[:_LONGEST_FIELD]])

    @classmethod
    def decode(cls, line: str) -> Self | None:
        """Returns None for any other line: a package can write to the status pipe too."""
        try:
            match json.loads(line):
                case [str(kind), str(subject), str(text)]:
                    return cls(RemarkKind(kind), subject, text)
        except (ValueError, RecursionError):
            pass
        return None
