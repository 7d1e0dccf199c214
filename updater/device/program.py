"""A program for a device to run."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from updater.device.remarks import Remark, RemarkKind
from updater.errors import DeviceError

PACKAGE_PATH = "/tmp/update.zip"
KEY_NAMES = "up", "down", "power", "none"  # the last lets a question time out


def parse_keys(text: str) -> tuple[str, ...]:
    keys = tuple(text.lower().replace(",", " ").split())
    if unknown := [key for key in keys if key not in KEY_NAMES]:
        raise ValueError(f"{unknown[0]!r} is no key; give {', '.join(KEY_NAMES)}, as in up,down")
    return keys


class CannotRunProgramError(DeviceError):
    """This machine cannot run it faithfully: there is no sandbox, or it is for another CPU."""


class SandboxRefusal(CannotRunProgramError):
    """A virtual device cannot run it, which is what --skip-programs is for."""

    def __init__(self, reason: str, kind: RemarkKind, subject: str) -> None:
        super().__init__(f"{reason}. --skip-programs goes on without it, and lists what it skipped")
        self.reason = reason
        self.remark = Remark(kind, subject, reason)


class ProgramStoppedError(DeviceError):
    """The program went past its time limit, or another bound."""


@dataclass(frozen=True)
class Program:
    argv: Sequence[str]  # argv[0] is a path on the device
    on_output: Callable[[str], None]  # each line of its stdout and stderr
    status_fd: int | None = None  # inherited under the same number
    package_fd: int | None = None  # readable at PACKAGE_PATH
    time_limit: float | None = None  # seconds; None for the device's default
    on_start_failure: Callable[[str], None] | None = None  # told the cause, in place of on_output
    on_warning: Callable[[str], None] | None = None  # likewise, of work that is lost or left undone
    parent: Sequence[str] = ("/sbin/recovery",)  # the command line that `ps` shows in a sandbox
    on_remark: Callable[[Remark], None] = lambda _remark: None
    package_path: str = PACKAGE_PATH  # where else a sandbox shows the package
    keys: Sequence[str] = ()  # of KEY_NAMES: a sandbox's answers to questions, from the boot on
    environment: Mapping[str, str] = field(default_factory=dict)  # beside recovery's own
