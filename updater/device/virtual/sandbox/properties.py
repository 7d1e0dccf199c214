"""The device's properties as programs see them, and the shared memory from which bionic reads them.

Until Android 4.3 that memory is a flat table, which init hands down as a descriptor that
WORKSPACE_VARIABLE names. From 4.3 on it is the file AREA_PATH, and from 4.4 on a trie. A bionic
that still knows the variable also reads the table, and every later one accepts a single trie.
"""

import struct
from collections.abc import Mapping

from edify.text import to_bytes, to_text
from updater.base.sizes import round_up
from updater.device.base import Device

AREA_PATH = "/dev/__properties__"
WORKSPACE_VARIABLE = "ANDROID_PROPERTY_WORKSPACE"
_CHANGES = "/dev/.properties"  # on the ramdisk, so they last until the reboot
_MAGIC, _TABLE_VERSION, _TRIE_VERSION = 0x504F5250, 0x45434F76, 0xFC6ED0AB
_NAME_MAX, _VALUE_MAX = 32, 92
_RESERVED_SLOTS = 4
_MOST_PROPERTIES = 10_000
_MOST_NAME_PARTS = 64
_IS_LONG = 1 << 16
_LONG_VALUE = struct.Struct("<56sI")  # a short form, and the way from the record to the whole
_NODE = struct.Struct("<5I")  # the name's length; its property; left, right and child nodes
_PROPERTY_AT, _RIGHT_AT, _CHILD_AT = 4, 12, 16


def current_properties(device: Device) -> dict[str, str]:
    records = to_text(device.files.read_if_present(_CHANGES) or b"").split("\0")
    changed = dict(record.split("=", 1) for record in records if "=" in record)
    return {**device.properties(), **changed}


def set_property(device: Device, name: str, value: str) -> None:
    with device.files.create(_CHANGES, append=True) as writer:
        writer.write(to_bytes(f"{name}={value}\0"))


def table_area(properties: Mapping[str, str]) -> bytes:
    """Leaves out the names that are too long for this layout, and cuts values short."""
    fitting = [(name, value) for name, value in _encoded(properties) if len(name) < _NAME_MAX]
    # Old readers skip four slots and newer ones do not, so there are empty ones at both ends.
    count = len(fitting) + _RESERVED_SLOTS
    start = 16 + 4 * (count + _RESERVED_SLOTS)
    slots, records = [], b""
    for name, value in fitting:
        slots.append(len(name) << 24 | start + len(records))
        records += name.ljust(_NAME_MAX, b"\0") + _short_record(value)
    empty = [0] * _RESERVED_SLOTS
    words = count, 0, _MAGIC, _TABLE_VERSION, *empty, *slots, *empty
    return struct.pack(f"<{len(words)}I", *words) + records


def trie_area(properties: Mapping[str, str]) -> bytes:
    data = bytearray(_NODE.size + _VALUE_MAX)  # the root, and room that only a writer uses
    nodes: dict[tuple[bytes, ...], int] = {(): 0}
    last_child: dict[int, int] = {}

    def add(record: bytes, pointer_at: int) -> int:
        offset = len(data)
        struct.pack_into("<I", data, pointer_at, offset)
        data.extend(record.ljust(round_up(len(record), 4), b"\0"))
        return offset

    # Siblings form a search tree, by length and then by name. In that order, each goes right.
    named = [(name.split(b".", _MOST_NAME_PARTS), value) for name, value in _encoded(properties)]
    for parts, value in sorted(named, key=lambda each: [(len(p), p) for p in each[0]]):
        for depth, part in enumerate(parts):
            parent, key = nodes[tuple(parts[:depth])], tuple(parts[: depth + 1])
            if key not in nodes:
                at = last_child[parent] + _RIGHT_AT if parent in last_child else parent + _CHILD_AT
                node = _NODE.pack(len(part), 0, 0, 0, 0) + part + b"\0"
                nodes[key] = last_child[parent] = add(node, at)
        add(_trie_record(b".".join(parts), value), nodes[tuple(parts)] + _PROPERTY_AT)
    return struct.pack("<4I112x", len(data), 0, _MAGIC, _TRIE_VERSION) + data


def _encoded(properties: Mapping[str, str]) -> list[tuple[bytes, bytes]]:
    pairs = [(to_bytes(name), to_bytes(value)) for name, value in properties.items() if name]
    return pairs[:_MOST_PROPERTIES]


def _short_record(value: bytes) -> bytes:
    value = value[: _VALUE_MAX - 1]
    return struct.pack(f"<I{_VALUE_MAX}s", len(value) << 24, value)


def _trie_record(name: bytes, value: bytes) -> bytes:
    if len(value) < _VALUE_MAX:
        return _short_record(value) + name + b"\0"
    short, whole_at = value[:55], 4 + _VALUE_MAX + len(name) + 1
    serial = len(short) << 24 | _IS_LONG
    head = struct.pack(f"<I{_VALUE_MAX}s", serial, _LONG_VALUE.pack(short, whole_at))
    return head + name + b"\0" + value + b"\0"
