"""Command lines that are changed on the way to busybox, which then does what a phone's would."""

import contextlib
import getopt
import math
import os
import posixpath
import re
import stat
from collections.abc import Sequence

from keys.file_kinds import HEAD_SIZE
from updater.base.sizes import KIB, MIB, SECTOR_SIZE
from updater.device.virtual.sandbox.view import View
from updater.package.kind import FileKind, file_kind

LS_WITH_LABELS, CP_WITH_LABELS = "ls-Z", "cp-c"
_MANY_BLOCKS = 4096
_DD_COUNTS = "count", "skip", "seek"
_DD_COUNT = re.compile("0|[1-9][0-9]{0,17}")  # some take a leading 0 for octal
_DD_SIZE = re.compile("([0-9]{1,18})([kK]?)")
_DD_PLAIN_CONVERSIONS = {"", "notrunc", "fsync"}
_TAR_OPTIONS = {FileKind.GZIP: "-z", FileKind.XZ: "-J", FileKind.BZIP2: "-j"}
_PRESERVE = "--preserve"


def adapted(view: View, argv: Sequence[str]) -> Sequence[str]:
    """Gives our busybox the options of a recovery's commands that Debian builds it without."""
    name, arguments = posixpath.basename(argv[0]), argv[1:]
    letters = "".join(word for word in arguments if re.fullmatch("-[A-Za-z0-9]+", word))
    if name == "ls" and "Z" in letters:
        return [LS_WITH_LABELS, *arguments]
    if name == "cp" and (wanted := [word for word in arguments if word.startswith(_PRESERVE)]):
        with_labels = any(re.search("[=,]([a-z]?[acx][a-z]?|all|context)(,|$)", w) for w in wanted)
        rest = (word for word in arguments if word not in wanted)
        return [CP_WITH_LABELS if with_labels else argv[0], "-p", *rest]
    if name == "tar":
        return [*argv, *_tar_compression(view, arguments)]
    if name == "readlink":
        if "-e" in arguments and not _exists(view, arguments[-1]):
            return ["false"]
        return [argv[0], *("-f" if word in ("-e", "-m") else word for word in arguments)]
    if name == "timeout":
        return [argv[0], *_without_seconds_option(arguments)]
    return with_larger_blocks(view, argv)


def with_larger_blocks(view: View, argv: Sequence[str]) -> Sequence[str]:
    """Has a long, plain `dd` copy the same bytes in fewer writes, as each passes the supervisor."""
    if posixpath.basename(argv[0]) != "dd":
        return argv
    given = {key: value for key, _, value in (word.partition("=") for word in argv[1:])}
    counts = {key: int(given[key]) for key in _DD_COUNTS if _DD_COUNT.fullmatch(given.get(key, ""))}
    size = _DD_SIZE.fullmatch(given.get("bs", str(SECTOR_SIZE)))
    is_plain = given.keys() <= {"if", "of", "bs", "conv", "status", *counts}
    if not (size and is_plain and set(given.get("conv", "").split(",")) <= _DD_PLAIN_CONVERSIONS):
        return argv
    block = int(size[1]) * (KIB if size[2] else 1)
    if (size_of_input := _input_size(view, given.get("if"))) is None:
        # From a pipe a larger block may come back short, which matters only if blocks are counted.
        is_worth_it = block >= SECTOR_SIZE and not counts.keys() & {"count", "skip"}
    else:
        is_worth_it = size_of_input >= _MANY_BLOCKS * block > 0
    if not is_worth_it:
        return argv
    factor = math.gcd(1 << (MIB // block).bit_length() >> 1 or 1, *counts.values())
    if factor == 1 or counts.get("count", _MANY_BLOCKS) < _MANY_BLOCKS:
        return argv
    changed = {**given, "bs": block * factor, **{k: n // factor for k, n in counts.items()}}
    return [argv[0], *(f"{key}={value}" for key, value in changed.items())]


def _without_seconds_option(arguments: Sequence[str]) -> Sequence[str]:
    """The busybox of older recoveries has `timeout -t SECONDS`, and ours takes them bare."""
    with contextlib.suppress(getopt.GetoptError):
        options, command = getopt.getopt(list(arguments), "s:t:")
        if "-t" in (given := dict(options)):
            return ["-s", given.get("-s", "TERM"), given["-t"], *command]
    return arguments


def _exists(view: View, path: str) -> bool:
    with contextlib.suppress(OSError):
        return view.find(path).entry is not None
    return False


def _input_size(view: View, path: str | None) -> float | None:
    """Returns the size of what dd reads, or None for a pipe."""
    with contextlib.suppress(OSError):
        entry = view.entry_of(0) if path is None else view.find(path).existing
        if entry.format == stat.S_IFIFO:
            return None
        if entry.host_file in ("/dev/zero", "/dev/urandom"):
            return math.inf
        if entry.format in (stat.S_IFREG, stat.S_IFBLK):
            return view.machine.open_files.size(entry)
    return 0


def _tar_compression(view: View, arguments: Sequence[str]) -> list[str]:
    """Returns the option for the archive's compression, if the caller leaves that to tar."""
    clusters = [
        (at, word)
        for at, word in enumerate(arguments)
        if re.fullmatch("-[A-Za-z]+" if at else "-?[A-Za-z]+", word)
    ]
    letters = set("".join(word for _, word in clusters))
    named = [arguments[at + 1 : at + 2] for at, word in clusters if word.endswith("f")]
    if not (named and named[0] and letters & set("xt")) or letters & set("zjJZa"):
        return []
    with contextlib.suppress(OSError):
        entry = view.find(named[0][0]).existing
        if entry.format == stat.S_IFREG:
            with open(view.machine.open_files.open(entry, os.O_RDONLY), "rb") as file:
                option = _TAR_OPTIONS.get(file_kind(file.read(HEAD_SIZE)))
            return [option] if option else []
    return []
