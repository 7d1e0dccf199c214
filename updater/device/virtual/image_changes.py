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
import os
import shutil
import struct
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from operator import index
from pathlib import Path
from typing import Any, NamedTuple, Self

from updater.base import host_io
from updater.base.block_device import BlockDevice
from updater.base.sizes import MIB
from updater.device.virtual import marker
from updater.device.virtual.state import encode_fields, stored_fields
from updater.device.virtual.store import HostFile, Store
from updater.errors import DeviceError
from updater.images.host_tools import ScratchImage

FORMAT_VERSION = 1
_UNDO_HEADER = struct.Struct("<QI?")  # offset, length, and whether the bytes follow or were zeros
_ADVICE = ". Remove its folder to drop those changes, then check the image with e2fsck"


class ImageFile(NamedTuple):
    """Says where the image of a loop device can be found again."""

    partition: str  # empty if the path needs nothing mounted
    path: str  # from the root of that partition
    offset: int
    size: int


@dataclass
class Facts:
    """Holds what a volume needs to take the changes up. tune2fs leaves nothing to take up."""

    image: str = ""  # the identity of the image that they apply to
    numbers: Sequence[tuple[int, int]] = ()  # an inode's number and its node's, where they differ
    file: ImageFile | None = None

    @classmethod
    def decode(cls, fields: Mapping[str, Any]) -> Self:
        facts = cls(**fields)
        facts.numbers = [(index(inode), index(node)) for inode, node in facts.numbers]
        match fields.get("file"):
            case [str(partition), str(path), int(offset), int(size)]:
                facts.file = ImageFile(partition, path, offset, size)
            case other if other is not None:
                raise ValueError(f"{other!r} is no place of an image")
        return facts


class ImageChanges:
    def __init__(self, store: Store, folder: str, round_number: int, facts: Facts) -> None:
        self._store = store
        self.folder = folder
        self.partition_name = marker.partition_of(os.path.basename(folder))
        self.facts = facts
        self._round = round_number
        self._journal: HostFile | None = None

    @classmethod
    def begin(cls, store: Store, partition: str, facts: Facts) -> Self:
        changes = cls(store, f"{marker.CHANGES_FOLDER}/{marker.new_volume_id(partition)}", 0, facts)
        store.make_folder(changes.folder)
        changes._next_round(facts)
        return changes

    @classmethod
    def left_behind(cls, store: Store) -> Iterator[Self]:
        """Yields the changes that a killed program left. Folders that no longer count go."""
        for path in sorted(Path(store.path(marker.CHANGES_FOLDER)).glob("*@*")):
            if (path / "state").exists() and (path / "state").stat().st_size:
                yield cls._load(store, f"{marker.CHANGES_FOLDER}/{path.name}")
            else:
                shutil.rmtree(path, ignore_errors=True)

    @classmethod
    def _load(cls, store: Store, folder: str) -> Self:
        with stored_fields(Path(store.path(f"{folder}/state")), FORMAT_VERSION, _ADVICE) as fields:
            match fields:
                case {"round": int(round_number), "facts": dict(facts)}:
                    return cls(store, folder, round_number, Facts.decode(facts))
            raise ValueError('it lacks "round" or "facts"')

    @property
    def journal_name(self) -> str:
        return f"{self.folder}/journal.{self._round}"

    def append(self, record: bytes, scope: int) -> None:
        """The record lasts once the node of that number is synced."""
        self._journal = self._journal or self._store.open_journal(self.journal_name)
        self._journal.append(record, f"{self.folder}/{scope}")

    def write_back(self, image: ScratchImage, partition: BlockDevice, facts: Facts) -> None:
        """Writes the image to the partition and begins a round with `facts`, or does neither."""
        undo = self._undo_path
        places = self._write_undo_log(image, partition)
        try:
            for offset, length in places:
                partition.write(offset, image.read(offset, length))
            partition.sync()
            self._next_round(facts)
        except BaseException:
            if self._load(self._store, self.folder)._round == self._round:
                with contextlib.suppress(OSError):  # the log stays, for the next to open the device
                    self.undo(partition)
            raise
        undo.unlink()

    def undo(self, partition: BlockDevice) -> None:
        """Gives the old image back, if its writing back was interrupted."""
        if not self._undo_path.exists():
            return
        deque(self._undo_records(partition), 0)  # a damaged log is refused before the first write
        for offset, old in self._undo_records(partition):
            if partition.read(offset, len(old)) != old:
                is_hole = host_io.is_zeros(old)
                partition.zero(offset, len(old)) if is_hole else partition.write(offset, old)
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

    def _undo_records(self, partition: BlockDevice) -> Iterator[tuple[int, bytes]]:
        with self._undo_path.open("rb") as log:
            while header := log.read(_UNDO_HEADER.size):
                # A header that is cut short gets a length past any limit.
                offset, length, has_bytes = _UNDO_HEADER.unpack(
                    header.ljust(_UNDO_HEADER.size, b"\xff")
                )
                fits = length <= MIB and offset + length <= partition.size
                if (
                    not fits
                    or len(old := log.read(length) if has_bytes else bytes(length)) < length
                ):
                    raise DeviceError(f"{self._undo_path} is damaged{_ADVICE}")
                yield offset, old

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

    def _next_round(self, facts: Facts) -> None:
        state = encode_fields({"round": self._round + 1, "facts": vars(facts)}, FORMAT_VERSION)
        self._close_journal()
        self._store.replace(f"{self.folder}/state", state)
        self._round, self.facts = self._round + 1, facts

    def _close_journal(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None
