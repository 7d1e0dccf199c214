"""What the engine remembers: a file for each key, changed several at a time or not at all.

A commit first makes a journal last, which holds every value whose own file may not, and then
renames the new files into place with no barrier. Readers let the journal outrank the files, so a
power cut never shows keys from two commits. `settle` makes the files last and drops the journal.
"""

import json
import re
from collections.abc import Mapping

from edify.text import to_bytes, to_text
from updater.device.files import FileSystem
from updater.errors import DeviceError

PREFS_FOLDER = "/data/misc/update_engine/prefs"
FORMAT_VERSION = 1

_VERSION_KEY = "format-version"
_JOURNAL = f"{PREFS_FOLDER}/.journal"
_KEY = re.compile(r"[a-z0-9-]+")
_PRIVATE = 0o600

Changes = Mapping[str, str | None]  # None removes a key


class Prefs:
    """These prefs stay in memory, for recovery: /data may be locked, or be what is broken."""

    def __init__(self) -> None:
        self._values: dict[str, str | None] = {}
        self._blobs: dict[str, bytes] = {}

    def get(self, key: str) -> str | None:
        return self._values.get(key)

    def number(self, key: str) -> int | None:
        text = self.get(key) or ""
        return int(text) if re.fullmatch(r"[0-9]{1,20}", text) else None

    def commit(self, changes: Changes) -> None:
        self._values.update(changes)

    def get_blob(self, key: str) -> bytes | None:
        """A blob is no part of any commit, so its reader must check what it gets."""
        return self._blobs.get(key)

    def set_blob(self, key: str, data: bytes) -> None:
        self._blobs[key] = data

    def settle(self) -> None:
        """Leaves each key in its own file."""


class DevicePrefs(Prefs):
    """/data must stay mounted while this is in use. Only a change writes anything."""

    def __init__(self, files: FileSystem) -> None:
        super().__init__()
        self._files = files
        self._journal = _parse_journal(files.read_if_present(_JOURNAL))
        self._unwritten = set(self._journal)
        self._values.update(self._journal)
        if (version := self.number(_VERSION_KEY) or 0) > FORMAT_VERSION:
            raise DeviceError(
                f"{PREFS_FOLDER} has format {version}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade edify-recovery"
            )

    def get(self, key: str) -> str | None:
        if key not in self._values:
            data = self._files.read_if_present(_path(key))
            self._values[key] = None if data is None else to_text(data).strip()
        return self._values[key]

    def commit(self, changes: Changes) -> None:
        changed = {key: value for key, value in changes.items() if value != self.get(key)}
        if not changed:
            return
        changed.setdefault(_VERSION_KEY, str(FORMAT_VERSION))
        journal = self._journal | changed
        self._unwritten |= {key for key, value in changed.items() if value != self.get(key)}
        self._make_folder()
        self._files.replace(_JOURNAL, json.dumps(journal).encode(), _PRIVATE)
        self._journal = journal
        super().commit(changed)
        self._write_files()

    def get_blob(self, key: str) -> bytes | None:
        from updater.package.payload.container import MAX_MANIFEST_SIZE  # loads protobuf

        return self._files.read_if_present(_path(key), 2 * MAX_MANIFEST_SIZE)

    def set_blob(self, key: str, data: bytes) -> None:
        self._make_folder()
        self._files.replace(_path(key), data, _PRIVATE)

    def settle(self) -> None:
        if self._journal:
            self._write_files()
            self._files.sync_volume(PREFS_FOLDER)
            self._files.remove(_JOURNAL)
            self._files.sync_directory(PREFS_FOLDER)
            self._journal = {}

    def _make_folder(self) -> None:
        self._files.make_directories(PREFS_FOLDER, 0o700, lasting=True)

    def _write_files(self) -> None:
        for key in sorted(self._unwritten & self._journal.keys()):
            path, value = _path(key), self._journal[key]
            if value is not None:
                self._files.write(f"{path}.partial", [to_bytes(value)], _PRIVATE)
                self._files.rename(f"{path}.partial", path)
            elif self._files.exists(path):
                self._files.remove(path)
            self._unwritten.remove(key)


def _path(key: str) -> str:
    return f"{PREFS_FOLDER}/{key}"


def _parse_journal(data: bytes | None) -> dict[str, str | None]:
    """A journal is replaced atomically, so only a person can have damaged it."""
    try:
        entries = json.loads(data or b"{}").items()
    except (ValueError, AttributeError, RecursionError):
        return {}
    return {k: v for k, v in entries if _KEY.fullmatch(k) and isinstance(v, str | None)}
