"""Reading a phone's TOML file. docs/reference/phones.md describes the format."""

import functools
import os
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from edify.spelling import nearest
from edify.text import to_bytes
from otatools.phones.phone import (
    APP,
    FOLDER,
    BootSettings,
    ImageKind,
    Phone,
    PhonePartition,
    StockFile,
    made_up_zip,
)
from otatools.phones.properties import overridden
from otatools.toml_files import (
    Mistake,
    Table,
    choice,
    flat_properties,
    get,
    names_in,
    read_table,
    require_known,
)
from updater.base.sizes import MIB, parse_size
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

SHARED_BASE = "common"
_SETTINGS = ("base", "description", "recovery", "ab", "system_as_root", "super", "magisk", "format")
_TABLES = ("boot", "properties", "partitions", "folders", "apps", "commands", "links", "files")
_APPS_HAVE_FOLDERS_FROM = 5
_SHELL = 2000
_AS_RECOVERYS_COMMAND = b'#!/sbin/sh\nexec "/sbin/${0##*/}" "$@"\n'


def phone_file(name: str, beside: Path = Path(), within: Path | None = None) -> Path:
    """Finds a stock phone by its name, and any other by its path, which `within` confines."""
    if name in (*STOCK_PHONES, SHARED_BASE):
        return DATA_FOLDER / f"{name}.toml"
    path = beside / name.replace("\0", "?")
    if within and not all(_is_below(one, within) for one in (path, path.parent)):
        raise DeviceError(f"the phone {name} is outside the package; give it with --phone")
    if not path.is_file():
        near, names = nearest(name[:60], STOCK_PHONES), ", ".join(STOCK_PHONES)
        hint = f". Did you mean {near}?" if near else ""
        raise DeviceError(f"there is no phone {name}: give {names} or a TOML file's path{hint}")
    return path


def read_phone(name: str, within: Path | None = None) -> Phone:
    """With `within`, a file's path starts at that folder, and neither it nor a base may leave."""
    path = phone_file(name, within or Path(), within)
    try:
        return _phone(name, _with_bases(path, MAX_BASES, within))
    except Mistake as mistake:
        raise DeviceError(f"{name}: {mistake}") from None


def _is_below(path: Path, folder: Path) -> bool:
    return Path(os.path.realpath(path)).is_relative_to(folder.resolve())


stock_phone = functools.cache(read_phone)


def _with_bases(path: Path, depth: int, within: Path | None) -> Table:
    """An entry of a table replaces the base's entry of that name, and `false` removes it."""
    own = _parse(path)
    base: Table = {}
    if name := get(own, "base", str, ""):
        if not depth:
            raise Mistake(f"its bases form a circle, or are more than {MAX_BASES} deep")
        base = _with_bases(phone_file(name, path.parent, within), depth - 1, within)
    merged = base | own
    for key in _TABLES:
        entries = get(own, key, dict, {})
        if key == "properties":
            entries = dict(flat_properties(entries))
            merged[key] = overridden(base.get(key, {}), entries)
            continue
        located = {name: _with_path(value, path.parent) for name, value in entries.items()}
        merged[key] = {n: v for n, v in (base.get(key, {}) | located).items() if v is not False}
    return merged


def _parse(path: Path) -> Table:
    table = read_table(path, FORMAT_VERSION, MAX_FILE_SIZE)
    if get(table, "format", int, 0) < 1:
        raise Mistake(f"start {path.name} with the line `format = {FORMAT_VERSION}`")
    require_known(table, (*_SETTINGS, *_TABLES), "the file")
    return table


def _with_path(value: object, folder: Path) -> object:
    """A phone that came from elsewhere must not hand a package the user's other files."""
    if not isinstance(value, dict) or "from" not in value:
        return value
    name = get(value, "from", str, "")
    path = folder / name.replace("\0", "?")
    if not _is_below(path, folder) or not path.is_file():
        raise Mistake(f"`from` must name a file in or below the phone's folder, not {name!r}")
    return value | {"from": path}


def _phone(name: str, table: Table) -> Phone:
    partitions = {key: _partition(key, value) for key, value in table["partitions"].items()}
    release = release_of(table["properties"]) or _APPS_HAVE_FOLDERS_FROM
    return Phone(
        name,
        get(table, "description", str, ""),
        RecoveryKind(choice(table, "recovery", list(RecoveryKind))),
        get(table, "ab", bool, False),
        get(table, "system_as_root", bool, False),
        _size(table["super"], "super") if table.get("super") else None,
        get(table, "magisk", bool, False),
        _boot(table["boot"]),
        table["properties"],
        partitions,
        dict(_files(table, release)),
    )


def _boot(table: Table) -> BootSettings:
    require_known(table, ("header_version", "cmdline", "compression"), "[boot]")
    version = get(table, "header_version", int, 0)
    if not 0 <= version <= MAX_HEADER_VERSION:
        raise Mistake(f"header_version must be from 0 to {MAX_HEADER_VERSION}")
    uses_lz4 = choice(table, "compression", ["gzip", "lz4"]) == "lz4"
    return BootSettings(version, get(table, "cmdline", str, BootSettings.cmdline), uses_lz4)


def _partition(name: str, value: object) -> PhonePartition:
    table: Table = value if isinstance(value, dict) else {"size": value}
    keys = "size", "mount", "group", "image", "from", "slots", "nodes"
    require_known(table, keys, f"the partition {name}")
    mount = get(table, "mount", str, "/data" if name == "userdata" else "")
    mount = mount or (f"/{name}" if name in ("cache", "metadata") else "")
    if not re.fullmatch(r"(/[\w-]+)*", mount):
        raise Mistake(f"the partition {name} cannot be mounted at {mount!r}")
    _require_one_of(table, ("image", "from"), f"the partition {name}")
    nodes = tuple(map(_path, names_in(table.get("nodes", ""), "nodes")))
    if not all(node.startswith("/dev/") for node in nodes):
        raise Mistake(f"the nodes of the partition {name} must be paths under /dev")
    kind = ImageKind(choice(table, "image", list(ImageKind))) if "image" in table else None
    return PhonePartition(
        _size(table.get("size"), f"the size of {name}"),
        mount,
        get(table, "group", str, "") or None,
        table.get("from", kind),
        get(table, "slots", bool, True) and name not in ALWAYS_PRESENT,
        nodes,
    )


def _files(table: Table, release: float) -> Iterator[tuple[str, StockFile]]:
    for folder, names in table["folders"].items():
        yield from ((_path(folder, name), FOLDER) for name in ("", *names_in(names, folder)))
    for folder, names in table["apps"].items():
        for name in names_in(names, folder):
            own = name if release >= _APPS_HAVE_FOLDERS_FROM else ""
            yield _path(folder, own, f"{name}.apk"), APP
    for program, names in table["commands"].items():
        yield _path(program), StockFile(FileType.FILE, _AS_RECOVERYS_COMMAND, 0o755, gid=_SHELL)
        folder, target = posixpath.split(program)
        yield from (
            (_path(folder, name), StockFile.of_link(target)) for name in names_in(names, program)
        )
    for path in table["links"]:
        yield _path(path), StockFile.of_link(get(table["links"], path, str, ""))
    for path, value in table["files"].items():
        yield _path(path), _file(path, value if isinstance(value, dict) else {"text": value})


def _file(path: str, table: Table) -> StockFile:
    require_known(table, ("text", "from", "zip", "mode", "owner", "label"), path)
    _require_one_of(table, ("text", "from", "zip"), path)
    owner = re.fullmatch(r"([0-9]{1,9}):([0-9]{1,9})", get(table, "owner", str, "0:0"))
    mode = get(table, "mode", int, 0o644)
    if not owner or not 0 <= mode <= 0o7777:
        raise Mistake(f'write the mode of {path} as 0o644, and its owner as "0:2000"')
    contents = table.get("from") or to_bytes(get(table, "text", str, ""))
    if "zip" in table:
        contents = made_up_zip(names_in(table["zip"], "zip"))
    label = get(table, "label", str, "") or None
    return StockFile(FileType.FILE, contents, mode, int(owner[1]), int(owner[2]), label)


def _require_one_of(table: Table, keys: tuple[str, ...], where: str) -> None:
    if len(given := [key for key in keys if key in table]) > 1:
        raise Mistake(f"{where} has both `{given[0]}` and `{given[1]}`; keep one")


def _path(*parts: str) -> str:
    path = posixpath.normpath(posixpath.join(*parts))
    if not re.fullmatch(r"(/[^/\0]+)+", path):
        raise Mistake(f"{path!r} is no absolute path; a path as a key needs quotes")
    return path


def _size(value: object, what: str) -> int:
    try:
        return parse_size(str(value))
    except ValueError:
        raise Mistake(f'{what} must be bytes, or a string such as "64M"') from None
