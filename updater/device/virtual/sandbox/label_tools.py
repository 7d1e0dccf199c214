"""The commands that read and change SELinux labels."""

import getopt
import stat
from collections.abc import Iterator

from updater.device.files import Attributes
from updater.device.virtual.sandbox.accounts import ACCOUNT_NAMES
from updater.device.virtual.sandbox.entry import PathEntry
from updater.device.virtual.sandbox.view import Caller
from updater.errors import DeviceError


def chcon(caller: Caller, arguments: list[str]) -> str:
    options, operands = getopt.gnu_getopt(arguments, "hRvf", ["reference="])
    given = dict(options)
    follow = "-h" not in given
    if reference := given.get("--reference"):
        operands.insert(0, _label(caller.find(reference, follow=follow).existing))
    if len(operands) < 2:
        raise DeviceError("usage: chcon [-hR] CONTEXT FILE...")
    failure = None
    for path in operands[1:]:
        try:
            top = caller.find(path, follow=follow).existing
            for each in _stored_paths(caller, top, recursive="-R" in given):
                caller.files.set_attributes(each, Attributes(label=operands[0] or None))
        except OSError as error:  # the other files still get their label
            failure = failure or error
    if failure:
        raise failure
    return ""


def restorecon(caller: Caller, _arguments: list[str]) -> str:
    caller.machine.notices.warn(
        "restorecon changed no label: a virtual device has no file_contexts"
    )
    return ""


def list_with_labels(caller: Caller, arguments: list[str]) -> str:
    """Answers `ls -Z`, in toybox's columns."""
    options, paths = getopt.gnu_getopt(arguments, "1AadlLnZ")
    given = {option[1] for option, _ in options}
    lines = []
    for path in paths or ["."]:
        entry = caller.find(path, follow="L" in given).existing
        if "d" in given or not entry.is_folder:
            lines.append(_line(caller, entry, path, given))
            continue
        for name in caller.names(entry):
            inner = caller.entry_in(entry, name)
            if inner and (given & set("Aa") or not name.startswith(".")):
                lines.append(_line(caller, inner, name, given))
    return "".join(lines)


def _line(caller: Caller, entry: PathEntry, name: str, options: set[str]) -> str:
    label = _label(entry) or "?"
    if not options & set("ln"):
        return f"{label} {name}\n"
    user, group = (n if "n" in options else ACCOUNT_NAMES.get(n, n) for n in entry.owner)
    size, link = caller.machine.open_files.size(entry), f" -> {entry.link}" * bool(entry.link)
    head = f"{stat.filemode(entry.mode)} 1 {user} {group}"
    return f"{head} {label} {size} 2009-01-01 00:00 {name}{link}\n"


def _label(entry: PathEntry) -> str:
    return (entry.stored and entry.stored[1].label) or ""


def _stored_paths(caller: Caller, top: PathEntry, recursive: bool) -> Iterator[str]:
    if top.stored:
        yield top.path
        if recursive and top.is_folder:
            yield from (path for path, _ in caller.files.walk(top.path))
