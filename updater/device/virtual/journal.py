"""A journal of the changes to a volume's tree.

A record is a JSON array after a newline, so one that was cut short spoils no other:

    ["link", folder, name, number, type, link, uid, gid, mode, capabilities, label]
    ["unlink", folder, name]
    ["set", number, uid, gid, mode, capabilities, label]

Linking a known number moves that node. Any subset of the records gives a sound tree, which is what
lets a simulated power cut lose some and keep others.
"""

import json
import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from edify.text import to_bytes
from updater.device.files import FileType
from updater.device.virtual.node import NOT_NAMES, Node
from updater.errors import DeviceError


def link_record(folder: Node, name: str, node: Node) -> bytes:
    return _encode("link", folder.number, name, node.number, node.type, node.link, *_access(node))


def unlink_record(folder: Node, name: str) -> bytes:
    return _encode("unlink", folder.number, name)


def set_record(node: Node) -> bytes:
    return _encode("set", node.number, *_access(node))


def links_below(root: Node) -> Iterator[tuple[Node, str, Node]]:
    """Yields each name, with its folder and its node."""
    folders = [root]
    while folders:
        folder = folders.pop()
        for name, node in folder.children.items():
            yield folder, name, node
            if node.children:
                folders.append(node)


def content_sizes(folder: str) -> dict[int, int]:
    """Returns the sizes of the host files in a folder, by the number of their node."""
    with os.scandir(folder) as entries:
        return {int(each.name): each.stat().st_size for each in entries if each.name.isdecimal()}


class Replay:
    """Applies records to a tree, all of whose folders have been read."""

    def __init__(self, root: Node) -> None:
        self._root = root.number
        self.nodes = {root.number: root}
        self._places: dict[int, tuple[Node, str]] = {}
        self._hard_linked: set[int] = set()  # a record of its own takes their old name away
        for folder, name, node in links_below(root):
            if node.number in self.nodes:
                self._hard_linked.add(node.number)
            self.nodes[node.number] = node
            self._places[node.number] = folder, name

    def apply_all(self, path: str) -> int:
        """Applies the journal in a host file, if there is one, and counts its lines."""
        number = 0
        with suppress(FileNotFoundError), open(path, "rb") as lines:
            for number, line in enumerate(lines, 1):
                try:
                    self._apply(json.loads(line))
                except (json.JSONDecodeError, UnicodeDecodeError):
                    continue  # cut short by a crash of the host
                except (ValueError, TypeError, RecursionError) as error:
                    raise DeviceError(f"{path} is damaged: line {number}: {error}") from error
        return number

    def _apply(self, record: object) -> None:
        match record:
            case ["link", int(folder), str(name), int(number), str(kind), link, *access]:
                if number == self._root or folder in self._hard_linked:
                    raise ValueError("it would make the tree a loop")
                if name in NOT_NAMES or b"/" in to_bytes(name) or "\0" in name:
                    raise ValueError(f"{name!r} is no file name")
                target = link if isinstance(link, str) and to_bytes(link) else None
                if bool(target) != (kind == FileType.SYMLINK):
                    raise ValueError("a symlink needs a target, and nothing else has one")
                node = self._node(number)
                node.type, node.link = FileType(kind), target
                _assign(node, access)
                self._link(self._node(folder), name, node)
            case ["unlink", int(folder), str(name)]:
                self._node(folder).children.pop(name, None)
            case ["set", int(number), *access]:
                _assign(self._node(number), access)
            case _:
                raise ValueError("it is no record")

    def _node(self, number: int) -> Node:
        if number not in self.nodes:
            self.nodes[number] = Node(number, FileType.DIRECTORY, 0o755)
        return self.nodes[number]

    def _link(self, folder: Node, name: str, node: Node) -> None:
        if node.number in self._places and node.number not in self._hard_linked:
            old_folder, old_name = self._places[node.number]
            if old_folder.children.get(old_name) is node:
                del old_folder.children[old_name]
        folder.children[name] = node
        self._places[node.number] = folder, name


def _access(node: Node) -> tuple[int, int, int, int, str | None]:
    return node.uid, node.gid, node.mode, node.capabilities, node.label


def _assign(node: Node, access: list[Any]) -> None:
    node.uid, node.gid, node.mode, node.capabilities, node.label = access
    are_numbers = type(node.uid) is type(node.gid) is type(node.capabilities) is int
    if not are_numbers or node.mode >> 12 or not isinstance(node.label, str | None):
        raise ValueError("its owner, mode, capabilities or label is invalid")


def _encode(*record: object) -> bytes:
    return b"\n" + json.dumps(record).encode()
