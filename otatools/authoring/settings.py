"""edify.toml: the options that belong to a package, described in docs/reference/edify-toml.md.

The file may have come with a download. So it names no program, no device and no output, and the
only file that it can name, a phone's, must lie inside the package.
"""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from updater.base.sizes import KIB
from updater.check.codes import read_code
from updater.errors import UpdaterError
from updater.options import read_stubs
from updater.package.folder import SETTINGS_FILE
from updater.package.layout import UPDATER_SCRIPT
from updater.releases import RecoveryKind, parse_release

if TYPE_CHECKING:
    from otatools.phones.phone import Phone

FORMAT_VERSION = 1
MAX_FILE_SIZE = 64 * KIB
EVERY_PHONE = "all"

_KEYS = ("format", "android", "recovery", "phone", "ignore", "exclude", "stubs", "properties")
_EMPTY: Mapping[str, str] = MappingProxyType({})


class Settings(NamedTuple):
    file: Path | None = None
    android: float | None = None
    recovery: RecoveryKind | None = None
    phone: str | None = None
    ignore: tuple[str, ...] = ()
    exclude: tuple[str, ...] = ()
    stubs: Mapping[str, str] = _EMPTY
    properties: Mapping[str, str] = _EMPTY
    phone_folder: Path | None = None  # confines a phone that the file named

    def under(self, given: "Settings") -> "Settings":
        """What was given on the command line outranks the file, and adds to its lists."""
        return Settings(
            self.file,
            given.android or self.android,
            given.recovery or self.recovery,
            given.phone or self.phone,
            self.ignore + given.ignore,
            self.exclude + given.exclude,
            {**self.stubs, **given.stubs},
            {**self.properties, **given.properties},
            None if given.phone else self.phone_folder,
        )

    def one_phone(self) -> "Phone | None":
        if self.phone in (None, EVERY_PHONE):
            return None
        from otatools.phones.reading import read_phone

        try:
            return read_phone(str(self.phone), self.phone_folder)
        except UpdaterError as error:
            if self.phone_folder is None:
                raise
            raise UpdaterError(f"{self.file}: {error}") from None


def package_folder(script: Path) -> Path | None:
    """Returns the folder of the package that this is the updater-script of."""
    parts = Path(UPDATER_SCRIPT).parts
    for path in script, script.absolute():
        if path.parts[-len(parts) :] == parts:
            return path.parents[len(parts) - 1]
    return None


def settings_for(package: Path) -> Settings:
    """Looks in a package's folder and then beside it. One inside a zip is never read."""
    folder = package if package.is_dir() else package_folder(package)
    if folder is None:
        places = [package.parent]
    else:
        places = [folder, folder / ".." if folder.name in ("", "..") else folder.parent]
    for place in places:
        file = place / SETTINGS_FILE
        if file.is_file():
            if not file.resolve().is_relative_to(place.resolve()):
                raise UpdaterError(f"{file} is a link that leads out of its folder; copy the file")
            settings = read_settings(file)
            if place is not folder:
                _refuse_phone_file(settings)
            return settings
    return Settings()


def _refuse_phone_file(settings: Settings) -> None:
    """Beside a package lie the user's other files, which a phone's file could hand to it."""
    if settings.phone and settings.phone_folder:
        path = settings.phone_folder / settings.phone
        if not settings.phone.isalnum() or os.path.isfile(path):
            raise UpdaterError(
                f"{settings.file} is not inside the package's folder, so it may name only a stock "
                f"phone, and not {settings.phone}. If you trust it, pass it with --config"
            )


def read_settings(file: Path) -> Settings:
    from otatools import toml_files as toml

    try:
        table = toml.read_table(file, FORMAT_VERSION, MAX_FILE_SIZE)
        toml.require_known(table, _KEYS, "it")
        kind = toml.choice(table, "recovery", list(RecoveryKind)) if "recovery" in table else None
        stubs = table.get("stubs", [])
        is_table = isinstance(stubs, dict)
        return Settings(
            file,
            _release(table.get("android")),
            RecoveryKind(kind) if kind else None,
            toml.get(table, "phone", str, "").strip() or None,
            read_codes(toml.names_in(table.get("ignore", []), "ignore")),
            tuple(toml.names_in(table.get("exclude", []), "exclude")),
            _stub_table(stubs) if is_table else read_stubs(toml.names_in(stubs, "stubs")),
            _values(toml.get(table, "properties", dict, {}), "properties"),
            file.parent,
        )
    except (toml.Mistake, ValueError) as mistake:
        raise UpdaterError(f"{file}: {mistake}") from None


def read_codes(texts: Iterable[str]) -> tuple[str, ...]:
    return tuple(read_code(word) for text in texts for word in text.replace(",", " ").split())


def _release(value: Any) -> float | None:
    release = None if value is None else parse_release(str(value))
    if value is not None and release is None:
        raise ValueError(f"android must be a release such as 4.4 or 14, not {value!r:.60}")
    return release


def _stub_table(table: dict[str, Any]) -> dict[str, str]:
    """A stub that is `true` or `false` returns what edify takes for those."""
    as_edify = {"true": "t", "false": ""}
    return {name: as_edify.get(value, value) for name, value in _values(table, "stubs").items()}


def _values(table: dict[str, Any], title: str) -> dict[str, str]:
    from otatools.toml_files import flat_properties

    for key in table.keys() & {"android", "recovery", "phone"}:
        if not isinstance(table[key], dict):
            raise ValueError(f"{key} is inside [{title}]; move it above the first [table]")
    return dict(flat_properties(table))
