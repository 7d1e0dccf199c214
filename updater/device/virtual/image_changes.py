"""Changes on their way into a file system image, kept so that no kill or power cut spoils it.

They have a folder of their own, changes/PARTITION@ID/:

    state        JSON: the format, the round, and what the volume needs to take the changes up.
                 The folder counts only while this is not empty
    journal.N    the changes to the tree in round N
    NUMBER       the new bytes of a file
    undo.N       the blocks that the writing back of round N overwrites, while it is under way

Writing back ends a round, at the moment when `state` is replaced. Until then the undo log gives the
old image back: at once after an error or Ctrl-C, and when the device is next opened after a kill.
"""

import contextlib
import errno
import json
import os
import shutil
import struct
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, Self

from updater.base import host_io
from updater.base.block_device import BlockDevice
from updater.base.sizes import MIB
from updater.device.virtual import marker
from updater.device.virtual.store import HostFile, Store
from updater.errors import DeviceError
from updater.images.host_tools import ScratchImage

FORMAT_VERSION = 1
_UNDO_HEADER = struct.Struct("<QI?")  # offset, length, and whether the bytes follow or were zeros


class ImageChanges:
    def __init__(self, store: Store, folder: str, round_number: int, facts: Mapping[str, Any]):
        self._store = store
        self.folder = folder
        self.partition_name = marker.partition_of(os.path.basename(folder))
        self.facts = facts
        self._round = round_number
        self._journal: HostFile | None = None

    @classmethod
    def begin(cls, store: Store, partition: str, facts: Mapping[str, Any]) -> Self:
        changes = cls(store, f"{marker.CHANGES_FOLDER}/{marker.new_volume_id(partition)}", 0, {})
        store.make_folder(changes.folder)
        changes._next_round(facts)
        return changes

    @classmethod
    def left_behind(cls, store: Store) -> Iterator[Self]:
        """Yields the changes that a killed program left. Folders that no longer count go."""
        for path in sorted(Path(store.path(marker.CHANGES_FOLDER)).glob("*@*")):
            try:
                state = json.loads((path / "state").read_bytes())
            except (FileNotFoundError, ValueError):
                shutil.rmtree(path, ignore_errors=True)
                continue
            if state["format"] > FORMAT_VERSION:
                raise DeviceError(
                    f"{path} has format {state['format']}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade edify-recovery"
                )
            yield cls(store, f"{marker.CHANGES_FOLDER}/{path.name}", state["round"], state["facts"])

    @property
    def journal_name(self) -> str:
        return f"{self.folder}/journal.{self._round}"

    def append(self, record: bytes, scope: int) -> None:
        """The record lasts once the node of that number is synced."""
        self._journal = self._journal or self._store.open_journal(self.journal_name)
        self._journal.append(record, f"{self.folder}/{scope}")

    def records(self) -> list[bytes]:
        path = Path(self._store.path(self.journal_name))
        return path.read_bytes().splitlines() if path.exists() else []

    def write_back(
        self, image: ScratchImage, partition: BlockDevice, facts: Mapping[str, Any]
    ) -> None:
        """Writes the image to the partition and begins a round with `facts`, or does neither."""
        undo = self._undo_path
        places = self._write_undo_log(image, partition)
        try:
            for offset, length in places:
                partition.write(offset, image.read(offset, length))
            partition.sync()
            self._next_round(facts)
        except BaseException:
            if self._stored_round() == self._round:
                with contextlib.suppress(OSError):  # the log stays, for the next to open the device
                    self.undo(partition)
            raise
        undo.unlink()

    def undo(self, partition: BlockDevice) -> None:
        """Gives the old image back, if its writing back was interrupted."""
        if not self._undo_path.exists():
            return
        with self._undo_path.open("rb") as log:
            while header := log.read(_UNDO_HEADER.size):
                offset, length, has_bytes = _UNDO_HEADER.unpack(header)
                old = log.read(length) if has_bytes else bytes(length)
                if partition.read(offset, length) != old:
                    partition.write(offset, old) if has_bytes else partition.zero(offset, length)
        partition.sync()
        self._undo_path.unlink()
        self._store.sync_host(self._store.path(self.folder))

    def close(self) -> None:
        """Drops whatever has not been written back, unless the image still has to be mended."""
        self._close_journal()
        if not self._undo_path.exists():
            with contextlib.suppress(OSError):  # removing the folder does the same
                self._store.replace(f"{self.folder}/state", b"")
            shutil.rmtree(self._store.path(self.folder), ignore_errors=True)

    @contextlib.contextmanager
    def naming_a_full_host(self) -> Iterator[None]:
        """A tool that runs out of room on the host says many things, or that the image is full."""
        try:
            yield
        except OSError as error:
            if shutil.disk_usage(self._store.folder).free >= MIB:
                raise
            raise OSError(
                errno.ENOSPC,
                f"{os.strerror(errno.ENOSPC)}: this machine's disk is full at "
                f"{self._store.folder}, so partition {self.partition_name} keeps its old files",
            ) from error

    @property
    def _undo_path(self) -> Path:
        return Path(self._store.path(f"{self.folder}/undo.{self._round}"))

    def _write_undo_log(self, image: ScratchImage, partition: BlockDevice) -> list[tuple[int, int]]:
        """Returns the offset and length of all that differs. The log appears whole."""
        places, partial = [], self._store.path(f"{self.folder}/undo.partial")
        with open(partial, "wb") as log:
            for offset, old in image.differences(partition):
                places.append((offset, len(old)))
                has_bytes = not host_io.is_zeros(old)
                log.write(_UNDO_HEADER.pack(offset, len(old), has_bytes) + old * has_bytes)
        self._store.sync_host(partial)
        os.replace(partial, self._undo_path)
        self._store.sync_host(self._store.path(self.folder))
        return places

    def _next_round(self, facts: Mapping[str, Any]) -> None:
        state = {"format": FORMAT_VERSION, "round": self._round + 1, "facts": facts}
        self._close_journal()
        self._store.replace(f"{self.folder}/state", json.dumps(state).encode())
        self._round, self.facts = self._round + 1, facts

    def _stored_round(self) -> int:
        return int(json.loads(Path(self._store.path(f"{self.folder}/state")).read_bytes())["round"])

    def _close_journal(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None
