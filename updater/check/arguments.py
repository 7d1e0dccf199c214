"""Rules for the constant arguments of one call: package entries, modes and numbers."""

import heapq
import re
from collections.abc import Collection, Iterator

from edify.findings import Finding, error, warning
from edify.numbers import parse_c_int
from edify.spelling import nearest
from edify.statements import constant, constant_argument
from edify.syntax import FunctionCall, Script
from edify.text import to_bytes
from updater.behaviours import Updater
from updater.check.contents import PackageContents
from updater.effects import entries_read, writes_partition
from updater.package.kind import FileKind, file_kind

MAX_ENTRIES_SEARCHED = 20_000  # for one with a similar name

_MOST_COMPARED, _LONGEST_COMPARED = 100, 200
_IDS_AND_MODES = {"set_perm": 3, "set_perm_recursive": 4}  # two ids, then modes
_LOOKS_OCTAL = re.compile(r"[1-7][0-7]{2,3}")
_DECIMAL_ON_PURPOSE = (0o644, 0o444, 0o640, 0o660, 0o664, 0o750, 0o771, 0o775)


def missing_entries(
    script: Script, call: FunctionCall, package: PackageContents
) -> Iterator[Finding]:
    for entry, span in entries_read(call):
        if entry not in package:
            if entry and entry.removesuffix("/") in package.folders:
                hint = "that is a folder: use package_extract_dir"
            else:
                hint = _near(entry, package.entries)
            yield error(script, span, "missing-entry", f'the package has no entry "{entry}"', hint)
    if call.name == "package_extract_dir":
        name = constant_argument(call, 0)
        if name is not None and (name == "/" or name.removesuffix("/") not in package.folders):
            hint = _near(name, package.folders)
            if name in package:
                hint = "that is a file: use package_extract_file"
            message = f'the package has no folder "{name}"'
            yield error(script, call.arguments[0].span, "missing-entry", message, hint)


def _near(name: str, known: Collection[str]) -> str:
    """Prefers a name that ends alike, and among those the one that is most alike as a whole."""
    wanted, near = _stem(name), None
    if wanted and len(known) <= MAX_ENTRIES_SEARCHED:
        similar = [other for other in known if wanted in other.lower() and _stem(other) == wanted]
        if len(name) <= _LONGEST_COMPARED:
            near = nearest(name, _likeliest(name, similar or known), 0 if similar else 0.8)
    if near:
        return f'it has "{near}"; a name must match exactly, from the zip\'s top'
    return "add it to the package, or correct the name"


def _likeliest(name: str, known: Collection[str]) -> list[str]:
    """Comparing is slow, so of many names only some that share a half with this one get it."""
    if len(known) <= _MOST_COMPARED:
        return [other for other in known if len(other) <= _LONGEST_COMPARED]
    start, end = name[: len(name) // 2], name[len(name) // 2 :]
    found = (other for other in known if other.startswith(start) or other.endswith(end))
    return heapq.nsmallest(_MOST_COMPARED, found, key=lambda one: (abs(len(one) - len(name)), one))


def _stem(name: str) -> str:
    """Returns a name without its folder, its case or a compressor's ending."""
    return name.replace("\\", "/").rstrip("/ ").rpartition("/")[2].lower().removesuffix(".br")


def unusable_entries(
    script: Script, call: FunctionCall, package: PackageContents
) -> Iterator[Finding]:
    if call.name == "block_image_update":
        name = constant_argument(call, 3) or ""
        if name in package and package.is_deflated(name):
            message = f"{name} is compressed, and the updater reads patches in place"
            hint = "store it: zip -n .patch.dat"
            yield error(script, call.arguments[3].span, "compressed-entry", message, hint)
    elif call.name == "package_extract_file" and writes_partition(call):
        name = constant_argument(call, 0) or ""
        if name in package and file_kind(package.head(name, 4)) is FileKind.SPARSE:
            message = f"{name} is an Android sparse image, and is written as it is"
            hint = "unpack it with simg2img, or the partition will not mount"
            yield warning(script, call.arguments[0].span, "sparse-image", message, hint)


def modes(script: Script, call: FunctionCall) -> Iterator[Finding]:
    arguments = call.arguments
    if call.name in _IDS_AND_MODES:
        numbers = arguments[: _IDS_AND_MODES[call.name]]
        for argument in numbers:
            text = constant(argument)
            if text is not None and parse_c_int(to_bytes(text)) is None:
                message = f'"{text}" is no number, so {call.name}() aborts'
                hint = "ids are numbers, not names, and a mode has only the digits 0 to 7"
                yield error(script, argument.span, "bad-number", message, hint)
        found = numbers[2:]
    elif call.name in ("set_metadata", "set_metadata_recursive"):
        pairs = zip(arguments[1::2], arguments[2::2], strict=False)
        found = [value for key, value in pairs if constant(key) in ("mode", "dmode", "fmode")]
    else:
        return
    for argument in found:
        text = constant(argument) or ""
        if _LOOKS_OCTAL.fullmatch(text) and int(text) not in _DECIMAL_ON_PURPOSE:
            message = f"the mode {text} is decimal, and sets 0{int(text) & 0o7777:o}"
            yield warning(script, argument.span, "decimal-mode", message, f"write 0{text}")


def progress_numbers(script: Script, call: FunctionCall, updater: Updater) -> Iterator[Finding]:
    if call.name in ("show_progress", "set_progress"):
        for index, argument in enumerate(call.arguments):
            text = constant(argument)
            if text is not None and updater.progress_number(to_bytes(text), index == 1) is None:
                wanted, example = ("whole number", "10") if index == 1 else ("number", "0.25")
                message = f'"{text}" is no {wanted}, so {call.name}() aborts'
                yield error(script, argument.span, "bad-number", message, f"write it as {example}")
