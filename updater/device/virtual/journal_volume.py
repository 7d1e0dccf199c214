"""The virtual device's own file system: a tree rebuilt from a journal of its changes.

A record is a JSON array after a newline, so one that was cut short spoils no other:

    ["link", folder, name, number, type, link, uid, gid, mode, capabilities, label]
    ["unlink", folder, name]
    ["set", number, uid, gid, mode, capabilities, label]

Linking a known number moves that node. Any subset of the records gives a sound tree, which is what
lets a simulated power cut lose some and keep others.
"""

import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from updater.base.sizes import round_up
from updater.device.files import FileType
from updater.device.virtual.store import HostFile, Store
from updater.device.virtual.volume import BLOCK_SIZE, Node, Volume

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
        self._replay()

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

    def _keep_link(self, folder: Node, name: str, node: Node, moved_from: Node | None) -> None:
        self._append(_link_record(folder, name, node), folder)

    def _keep_unlink(self, folder: Node, name: str) -> None:
        self._append(["unlink", folder.number, name], folder)

    def _keep_attributes(self, node: Node) -> None:
        self._append(["set", node.number, *_attributes(node)], node)

    def _append(self, record: list[Any], scope: Node) -> None:
        assert self._journal is not None
        self._journal.append(_encode(record), self.name_of(scope))
        self._record_count += 1

    def _replay(self) -> None:
        try:
            journal = Path(self.store.path(self._journal_name)).read_bytes()
            with os.scandir(self.store.path(self.folder)) as entries:
                sizes = {int(e.name): e.stat().st_size for e in entries if e.name.isdecimal()}
        except FileNotFoundError:
            return
        replay = _Replay(self.root)
        for line in journal.splitlines():
            self._record_count += 1
            replay.apply(line)
        # Never reuse a number that a lost record may have left bytes or children under.
        self.last_number = max([*replay.nodes, *sizes])
        for _, _, node in self._links():
            if node.type is FileType.FILE:
                node.size = sizes.get(node.number, 0)
                self.used += round_up(node.size, BLOCK_SIZE)

    def _links(self) -> Iterator[tuple[Node, str, Node]]:
        folders = [self.root]
        while folders:
            folder = folders.pop()
            for name, node in folder.children.items():
                yield folder, name, node
                if node.children:
                    folders.append(node)

    def _compact_if_long(self) -> None:
        if self._record_count < _SPARE_RECORDS or not os.path.isdir(self.store.path(self.folder)):
            return
        links = list(self._links())
        if self._record_count > 3 * len(links) + _SPARE_RECORDS:
            records = [["set", 0, *_attributes(self.root)], *(_link_record(*at) for at in links)]
            self.store.replace(self._journal_name, b"".join(map(_encode, records)))


class _Replay:
    def __init__(self, root: Node) -> None:
        self.nodes = {0: root}
        self._places: dict[int, tuple[Node, str]] = {}

    def apply(self, line: bytes) -> None:
        try:
            match json.loads(line):
                case ["link", int(folder), str(name), int(number), kind, link, *attributes]:
                    node = self._node(number)
                    node.type, node.link = FileType(kind), link
                    _assign(node, attributes)
                    self._link(self._node(folder), name, node)
                case ["unlink", int(folder), str(name)]:
                    self._node(folder).children.pop(name, None)
                case ["set", int(number), *attributes]:
                    _assign(self._node(number), attributes)
        except ValueError:
            pass  # cut short by a crash of the host

    def _node(self, number: int) -> Node:
        if number not in self.nodes:
            self.nodes[number] = Node(number, FileType.DIRECTORY, 0o755)
        return self.nodes[number]

    def _link(self, folder: Node, name: str, node: Node) -> None:
        if node.number in self._places:
            old_folder, old_name = self._places[node.number]
            if old_folder.children.get(old_name) is node:
                del old_folder.children[old_name]
        folder.children[name] = node
        self._places[node.number] = folder, name


def _link_record(folder: Node, name: str, node: Node) -> list[Any]:
    return ["link", folder.number, name, node.number, node.type, node.link, *_attributes(node)]


def _attributes(node: Node) -> tuple[int, int, int, int, str | None]:
    return node.uid, node.gid, node.mode, node.capabilities, node.label


def _assign(node: Node, attributes: list[Any]) -> None:
    node.uid, node.gid, node.mode, node.capabilities, node.label = attributes


def _encode(record: list[Any]) -> bytes:
    return b"\n" + json.dumps(record).encode()
