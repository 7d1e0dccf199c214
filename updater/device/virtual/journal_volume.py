"""The virtual device's own file system: a tree rebuilt from a journal of its changes."""

import os
from collections.abc import Callable

from updater.base.sizes import round_up
from updater.device.files import FileType
from updater.device.virtual import journal
from updater.device.virtual.node import Node
from updater.device.virtual.store import HostFile, Store
from updater.device.virtual.volume import BLOCK_SIZE, Volume

_SPARE_RECORDS = 1000


class JournalVolume(Volume):
    def __init__(
        self,
        store: Store,
        folder: str,
        capacity: int,
        on_first_change: Callable[[], None] | None = None,
    ) -> None:
        super().__init__(store, folder, capacity)
        self.root = Node(0, FileType.DIRECTORY, 0o755)
        self._journal_name = f"{folder}/journal"
        self._journal: HostFile | None = None
        self._on_first_change = on_first_change
        self._record_count = 0
        if os.path.isdir(store.path(folder)):
            self._record_count, sizes = self._replay(self._journal_name)
            for _, _, node in journal.links_below(self.root):
                if node.type is FileType.FILE:
                    node.size = sizes.get(node.number, 0)
                    self.used += round_up(node.size, BLOCK_SIZE)

    def content_path(self, node: Node) -> str:
        # A power cut can keep a file's name and lose everything else.
        return super().content_path(node) if node.size else os.devnull

    def sync_node(self, node: Node) -> None:
        name = self.name_of(node)
        self.store.sync(name, name, self._journal_name)

    def sync(self) -> None:
        self.store.sync_below(f"{self.folder}/")

    def close(self) -> None:
        if self._journal:
            self._journal.close()
            self._journal = None
            if not self.store.observer:  # a recording refers to the journal as it is
                self._compact_if_long()

    def _before_change(self) -> None:
        if self._journal is None:
            os.makedirs(self.store.path(self.folder), exist_ok=True)
            if self._on_first_change:
                self._on_first_change()
                self._on_first_change = None
            self._journal = self.store.open_journal(self._journal_name)

    def _append(self, record: bytes, scope: Node) -> None:
        assert self._journal is not None
        self._journal.append(record, self.name_of(scope))
        self._record_count += 1

    def _compact_if_long(self) -> None:
        if self._record_count < _SPARE_RECORDS or not os.path.isdir(self.store.path(self.folder)):
            return
        links = list(journal.links_below(self.root))
        if self._record_count > 3 * len(links) + _SPARE_RECORDS:
            records = [journal.set_record(self.root), *(journal.link_record(*at) for at in links)]
            self.store.replace(self._journal_name, b"".join(records))
