"""Takes recovery's arguments from the command line, else the BCB, else the command file."""

import posixpath
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

from edify.spelling import nearest
from updater.base.sizes import KIB
from updater.base.textfile import decode_lines
from updater.device.base import Device
from updater.device.bcb import Bcb
from updater.errors import UpdaterError, describe

COMMAND_FILE = "/cache/recovery/command"
MAX_COMMAND_FILE = 64 * KIB
_ONLY_ON_ANDROID = {
    "fastboot": "runs fastbootd. Flash with `recovery push`",
    "rescue": "serves `adb rescue`. Use --sideload",
    "reformat_data": "gives /data another file system. Change the fstab, and use --wipe_data",
    "set_encrypted_filesystems": "switches Android 2.3's encryption",
}
BCB_COMMANDS = {"boot-fastboot": "--fastboot", "boot-rescue": "--rescue"}
_ROOTS = {"CACHE:": "/cache", "SDCARD:": "/sdcard", "DATA:": "/data"}


@dataclass
class Arguments:
    """Each field but the last three is the option of the same name."""

    update_package: str | None = None
    wipe_data: bool = False
    wipe_cache: bool = False
    prompt_and_wipe_data: bool = False
    wipe_ab: bool = False
    wipe_package_size: str | None = None
    sideload: bool = False
    sideload_auto_reboot: bool = False
    send_intent: str | None = None
    show_text: bool = False
    just_exit: bool = False
    shutdown_after: bool = False
    security: bool = False
    install_with_fuse: bool = False
    keep_memtag_mode: bool = False
    locale: str | None = None
    stages: str | None = None
    reason: str | None = None
    retry_count: str | None = None
    words: list[str] = field(default_factory=list)  # all but --retry_count, as the BCB keeps them
    complaints: list[str] = field(default_factory=list)  # of each word that is skipped
    unsupported: list[str] = field(default_factory=list)  # of each that fails the boot

    @property
    def retries(self) -> int:
        return _count(self.retry_count)

    @property
    def stage_count(self) -> int:
        return _count(self.stages)

    @property
    def wipe_package_bytes(self) -> int:
        return _count(self.wipe_package_size)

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
        """These go in the BCB, so that the boot after an interrupted install is a retry."""
        least = 0 if self.update_package is None else 1
        return self.with_retry_count(max(self.retries, least))


_TAKES_VALUE = {option.name: option.default is None for option in fields(Arguments)[:-3]}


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
        if word.startswith("--") and name in _ONLY_ON_ANDROID:
            lack = f"--{name} is not supported here. On Android it {_ONLY_ON_ANDROID[name]}"
            arguments.unsupported.append(lack)
        elif takes_value is None or takes_value != bool(equals):
            why = _why(word, takes_value)
            arguments.complaints.append(f"Invalid command argument {word}: {why}")
        else:
            setattr(arguments, name, value if takes_value else True)
        if name != "retry_count":
            arguments.words.append(word)
    return arguments


def find_arguments(device: Device, bcb: Bcb, command_line: Sequence[str]) -> tuple[Arguments, str]:
    """Returns the arguments, and where they came from."""
    if command_line:
        return parse_arguments(command_line), "the command line"
    if bcb.arguments or bcb.command in BCB_COMMANDS:
        return parse_arguments(bcb.arguments or [BCB_COMMANDS[bcb.command]]), "the BCB"
    try:
        device.ensure_mounted(COMMAND_FILE)
    except (OSError, UpdaterError):
        return Arguments(), "nowhere: /cache cannot be mounted"
    try:
        lines = decode_lines(device.files.read_if_present(COMMAND_FILE, MAX_COMMAND_FILE) or b"")
    except (OSError, UpdaterError) as error:  # the menu must still open, to wipe that /cache
        return Arguments(complaints=[describe(error)]), COMMAND_FILE
    words = [word for line in lines if (word := line.strip(" \t\0\xa0"))]
    return parse_arguments(words), COMMAND_FILE if words else "nowhere"


def _why(word: str, takes_value: bool | None) -> str:
    if takes_value is not None:
        return "it needs a value" if takes_value else "it takes no value"
    first, *rest = word.partition("=")[0].split() or [""]
    if rest and rest[0].startswith("--"):
        return "each argument needs a line of its own"
    if rest and _TAKES_VALUE.get(first.removeprefix("--")):
        return f"write it as {first}={' '.join(rest)}"
    if not word.startswith("-") and word.lower().endswith(".zip") and "=" not in word:
        return (
            f"write --update_package={word} for a package on the device; "
            "`recovery install` takes a file of this machine"
        )
    spelling = first.strip("-\u2013\u2014\"'").replace("-", "_").lower()[:100]
    close = nearest(spelling, [*_TAKES_VALUE, *_ONLY_ON_ANDROID], 0.6)
    return "it is unknown" + (f"; did you mean --{close}?" if close else "")


def _count(text: str | None) -> int:
    return int(text) if text and text.isascii() and text.isdecimal() and len(text) < 10 else 0
