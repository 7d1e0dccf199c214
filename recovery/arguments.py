"""Recovery's arguments: from the command line, else the BCB, else /cache/recovery/command."""

import posixpath
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

from updater.base.sizes import KIB
from updater.base.textfile import decode_lines
from updater.device.base import Device
from updater.device.bcb import Bcb
from updater.errors import UpdaterError

COMMAND_FILE = "/cache/recovery/command"
MAX_COMMAND_FILE = 64 * KIB
_ROOTS = {"CACHE:": "/cache", "SDCARD:": "/sdcard", "DATA:": "/data"}


@dataclass
class Arguments:
    """Each field but the last two is the option of the same name."""

    update_package: str | None = None
    wipe_data: bool = False
    wipe_cache: bool = False
    prompt_and_wipe_data: bool = False
    sideload: bool = False
    sideload_auto_reboot: bool = False
    send_intent: str | None = None
    show_text: bool = False
    just_exit: bool = False
    shutdown_after: bool = False
    security: bool = False
    locale: str | None = None
    stages: str | None = None
    reason: str | None = None
    retry_count: str | None = None
    words: list[str] = field(default_factory=list)  # all but --retry_count, as the BCB keeps them
    complaints: list[str] = field(default_factory=list)

    @property
    def retries(self) -> int:
        return _count(self.retry_count)

    @property
    def stage_count(self) -> int:
        return _count(self.stages)

    @property
    def package_path(self) -> str:
        path = self.update_package or ""
        for root, folder in _ROOTS.items():
            if path.startswith(root):
                return posixpath.join(folder, path.removeprefix(root).lstrip("/"))
        return path

    def with_retry_count(self, count: int) -> list[str]:
        return [*self.words, f"--retry_count={count}"] if count else self.words

    def while_working(self) -> list[str]:
        """For the BCB. If an install is interrupted, the next boot knows it for a retry."""
        least = 0 if self.update_package is None else 1
        return self.with_retry_count(max(self.retries, least))


_TAKES_VALUE = {option.name: option.default is None for option in fields(Arguments)[:-2]}


def parse_arguments(words: Sequence[str]) -> Arguments:
    """Never fails: what it cannot use becomes a complaint, as Android logs it and goes on."""
    arguments = Arguments()
    pending = list(reversed(words))
    while pending:
        word = pending.pop()
        name, equals, value = (part.strip() for part in word.removeprefix("--").partition("="))
        takes_value = _TAKES_VALUE.get(name) if word.startswith("--") else None
        if takes_value and not equals and pending and not pending[-1].startswith("--"):
            equals, value = "=", pending.pop()
            word = f"{word}={value}"
        if takes_value is None or takes_value != bool(equals):
            arguments.complaints.append(f"Invalid command argument {word}: {_why(takes_value)}")
        else:
            setattr(arguments, name, value if takes_value else True)
        if name != "retry_count":
            arguments.words.append(word)
    return arguments


def find_arguments(device: Device, bcb: Bcb, command_line: Sequence[str]) -> tuple[list[str], str]:
    """The words, and where they came from."""
    if command_line:
        return list(command_line), "the command line"
    if bcb.arguments:
        return bcb.arguments, "the BCB"
    try:
        device.ensure_mounted(COMMAND_FILE)
    except (OSError, UpdaterError):
        return [], "nowhere: /cache cannot be mounted"
    lines = decode_lines(device.files.read_if_present(COMMAND_FILE, MAX_COMMAND_FILE) or b"")
    words = [word for line in lines if (word := line.strip(" \t\0\xa0"))]
    return words, COMMAND_FILE if words else "nowhere"


def _why(takes_value: bool | None) -> str:
    if takes_value is None:
        return "it is unknown, and skipped"
    return (
        "it needs a value, and is skipped" if takes_value else "it takes no value, and is skipped"
    )


def _count(text: str | None) -> int:
    return int(text) if text and text.isascii() and text.isdecimal() and len(text) < 10 else 0
