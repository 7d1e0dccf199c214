"""Reading a phone's TOML file. docs/phones.md describes the format."""

import difflib
import functools
import posixpath
import re
import tomllib
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, TypeVar

from edify.text import to_bytes
from otatools.phones.phone import (
    APP,
    FOLDER,
    BootSettings,
    ImageKind,
    Phone,
    PhonePartition,
    StockFile,
)
from otatools.phones.properties import overridden
from updater.base.sizes import MIB, format_size, parse_size
from updater.base.textfile import decode_lines
from updater.device.files import FileType
from updater.device.virtual.spec import ALWAYS_PRESENT
from updater.errors import DeviceError
from updater.images.boot_image import MAX_HEADER_VERSION
from updater.releases import RecoveryKind, release_of

FORMAT_VERSION = 1
STOCK_PHONES = ("android4", "android9", "android10", "android14")
DATA_FOLDER = Path(__file__).with_name("data")
MAX_FILE_SIZE = MIB
MAX_BASES = 8

T = TypeVar("T")
Table = dict[str, Any]

SHARED_BASE = "common"
_SETTINGS = ("base", "description", "recovery", "ab", "system_as_root", "super", "magisk", "format")
_TABLES = ("boot", "properties", "partitions", "folders", "apps", "commands", "links", "files")
_KINDS = {str: "a string", bool: "true or false", int: "a whole number", dict: "a table"}
_APPS_HAVE_FOLDERS_FROM = 5
_SHELL = 2000
_AS_RECOVERYS_COMMAND = b'#!/sbin/sh\nexec "/sbin/${0##*/}" "$@"\n'


class _Mistake(Exception):
    """Says what is wrong in a file, whose name the caller adds."""


def phone_file(name: str, beside: Path = Path()) -> Path:
    """Finds a stock phone by its name, and any other by its path."""
    if name in (*STOCK_PHONES, SHARED_BASE):
        return DATA_FOLDER / f"{name}.toml"
    if "\0" in name or not (beside / name).is_file():
        raise DeviceError(
            f"there is no phone {name}: give {', '.join(STOCK_PHONES)} or a TOML file's path"
        )
    return beside / name


def read_phone(name: str) -> Phone:
    path = phone_file(name)
    try:
        return _phone(name, _with_bases(path, MAX_BASES))
    except _Mistake as mistake:
        raise DeviceError(f"{name}: {mistake}") from None


stock_phone = functools.cache(read_phone)


def _with_bases(path: Path, depth: int) -> Table:
    """An entry of a table replaces the base's entry of that name, and `false` removes it."""
    own = _parse(path)
    base: Table = {}
    if name := _get(own, "base", str, ""):
        if not depth:
            raise _Mistake(f"its bases form a circle, or are more than {MAX_BASES} deep")
        base = _with_bases(phone_file(name, path.parent), depth - 1)
    merged = base | own
    for key in _TABLES:
        entries = _get(own, key, dict, {})
        if key == "properties":
            entries = dict(_flattened(entries))
            merged[key] = overridden(base.get(key, {}), entries)
            continue
        located = {name: _with_path(value, path.parent) for name, value in entries.items()}
        merged[key] = {n: v for n, v in (base.get(key, {}) | located).items() if v is not False}
    return merged


def _parse(path: Path) -> Table:
    with path.open("rb") as stream:
        data = stream.read(MAX_FILE_SIZE + 1)
    if len(data) > MAX_FILE_SIZE:
        raise _Mistake(f"{path.name} is larger than the limit of {format_size(MAX_FILE_SIZE)}")
    lines = decode_lines(data)
    for number, line in enumerate(lines, 1):
        if re.search("[\udc80-\udcff]", line):
            raise _Mistake(f"line {number} of {path.name} is not UTF-8; save the file as that")
    try:
        table = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        raise _Mistake(f"{path.name} is not TOML: {error}") from None
    version = _get(table, "format", int, 0)
    if version > FORMAT_VERSION:
        raise _Mistake(
            f"it has format {version}, and this release reads up to {FORMAT_VERSION}; "
            "upgrade edify-recovery"
        )
    if version < 1:
        raise _Mistake(f"start {path.name} with the line `format = {FORMAT_VERSION}`")
    _require_known(table, (*_SETTINGS, *_TABLES), "the file")
    return table


def _flattened(table: Table, prefix: str = "") -> Iterator[tuple[str, str]]:
    """TOML makes nested tables of a dotted name that has no quotes."""
    for key, value in table.items():
        if isinstance(value, dict) and len(prefix) < 1000:
            yield from _flattened(value, f"{prefix}{key}.")
        elif isinstance(value, str | int | float) and not re.search("[\n\0]", f"{key}{value}"):
            yield prefix + key, str(value).lower() if isinstance(value, bool) else str(value)
        else:
            raise _Mistake(f"the property {prefix}{key} must be one line of text")


def _with_path(value: Any, folder: Path) -> Any:
    """A phone that came from elsewhere must not hand a package the user's other files."""
    if not isinstance(value, dict) or "from" not in value:
        return value
    name = _get(value, "from", str, "")
    path = (folder / name.replace("\0", "?")).resolve()
    if not path.is_relative_to(folder.resolve()) or not path.is_file():
        raise _Mistake(f"`from` must name a file in or below the phone's folder, not {name!r}")
    return value | {"from": path}


def _phone(name: str, table: Table) -> Phone:
    partitions = {key: _partition(key, value) for key, value in table["partitions"].items()}
    release = release_of(table["properties"]) or _APPS_HAVE_FOLDERS_FROM
    return Phone(
        name,
        _get(table, "description", str, ""),
        RecoveryKind(_choice(table, "recovery", list(RecoveryKind))),
        _get(table, "ab", bool, False),
        _get(table, "system_as_root", bool, False),
        _size(table["super"], "super") if table.get("super") else None,
        _get(table, "magisk", bool, False),
        _boot(table["boot"]),
        table["properties"],
        partitions,
        dict(_files(table, release)),
    )


def _boot(table: Table) -> BootSettings:
    _require_known(table, ("header_version", "cmdline", "compression"), "[boot]")
    version = _get(table, "header_version", int, 0)
    if not 0 <= version <= MAX_HEADER_VERSION:
        raise _Mistake(f"header_version must be from 0 to {MAX_HEADER_VERSION}")
    uses_lz4 = _choice(table, "compression", ["gzip", "lz4"]) == "lz4"
    return BootSettings(version, _get(table, "cmdline", str, BootSettings.cmdline), uses_lz4)


def _partition(name: str, value: Any) -> PhonePartition:
    table = value if isinstance(value, dict) else {"size": value}
    keys = "size", "mount", "group", "image", "from", "slots", "nodes"
    _require_known(table, keys, f"the partition {name}")
    mount = _get(table, "mount", str, "/data" if name == "userdata" else "")
    mount = mount or (f"/{name}" if name in ("cache", "metadata") else "")
    if not re.fullmatch(r"(/[\w-]+)*", mount):
        raise _Mistake(f"the partition {name} cannot be mounted at {mount!r}")
    kind = ImageKind(_choice(table, "image", list(ImageKind))) if "image" in table else None
    return PhonePartition(
        _size(table.get("size"), f"the size of {name}"),
        mount,
        _get(table, "group", str, "") or None,
        table.get("from", kind),
        _get(table, "slots", bool, True) and name not in ALWAYS_PRESENT,
        tuple(map(_path, _names(table.get("nodes", ""), "nodes"))),
    )


def _files(table: Table, release: float) -> Iterator[tuple[str, StockFile]]:
    for folder, names in table["folders"].items():
        yield from ((_path(folder, name), FOLDER) for name in ("", *_names(names, folder)))
    for folder, names in table["apps"].items():
        for name in _names(names, folder):
            own = name if release >= _APPS_HAVE_FOLDERS_FROM else ""
            yield _path(folder, own, f"{name}.apk"), APP
    for program, names in table["commands"].items():
        yield _path(program), StockFile(FileType.FILE, _AS_RECOVERYS_COMMAND, 0o755, gid=_SHELL)
        folder, target = posixpath.split(program)
        yield from ((_path(folder, name), _link(target)) for name in _names(names, program))
    for path in table["links"]:
        yield _path(path), _link(_get(table["links"], path, str, ""))
    for path, value in table["files"].items():
        yield _path(path), _file(path, value if isinstance(value, dict) else {"text": value})


def _link(target: str) -> StockFile:
    return StockFile(FileType.SYMLINK, to_bytes(target), 0o777)


def _file(path: str, table: Table) -> StockFile:
    _require_known(table, ("text", "from", "mode", "owner", "label"), path)
    owner = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", _get(table, "owner", str, "0:0"))
    mode = _get(table, "mode", int, 0o644)
    if not owner or not 0 <= mode <= 0o7777:
        raise _Mistake(f'write the mode of {path} as 0o644, and its owner as "0:2000"')
    contents = table.get("from") or to_bytes(_get(table, "text", str, ""))
    label = _get(table, "label", str, "") or None
    return StockFile(FileType.FILE, contents, mode, int(owner[1]), int(owner[2]), label)


def _path(*parts: str) -> str:
    path = posixpath.normpath(posixpath.join(*parts))
    if not re.fullmatch(r"(/[^/\0]+)+", path):
        raise _Mistake(f"{path!r} is no absolute path; a path as a key needs quotes")
    return path


def _names(value: Any, key: str) -> list[str]:
    names = value.split() if isinstance(value, str) else value
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise _Mistake(f"{key} must be names with spaces between them, or a list of names")
    return names


def _size(value: Any, what: str) -> int:
    try:
        return parse_size(str(value))
    except ValueError:
        raise _Mistake(f'{what} must be bytes, or a string such as "64M"') from None


def _get(table: Table, key: str, kind: type[T], default: T) -> T:
    value = table.get(key, default)
    if type(value) is not kind:
        raise _Mistake(f"{key} must be {_KINDS[kind]}, not {value!r:.60}")
    return value


def _choice(table: Table, key: str, choices: list[str]) -> str:
    """The first choice is the default."""
    value = table.get(key, choices[0])
    if value not in choices:
        raise _Mistake(f"{key} must be one of {', '.join(choices)}, not {value!r:.60}")
    return str(value)


def _require_known(table: Table, keys: Collection[str], where: str) -> None:
    for key in table.keys() - keys:
        alike = difflib.get_close_matches(key, keys, 1)
        hint = f"did you mean {alike[0]}?" if alike else f"it takes {', '.join(keys)}"
        raise _Mistake(f"{where} has the unknown key {key!r:.60}; {hint}")
