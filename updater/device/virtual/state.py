"""The JSON files of a virtual device.

device.json says what it is made of and what it reports, and recovery.json which recovery it has.
"""

import json
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from edify.text import to_bytes
from updater.errors import DeviceError
from updater.images.super.metadata import SLOTS, SUPER
from updater.releases import RecoveryBuild, RecoveryKind, parse_release

FORMAT_VERSION = 2  # only of a Virtual A/B device, which a release that knows only 1 would ruin
_RECOVERY_FORMAT_VERSION = 1
STATE_FILE = "device.json"
RECOVERY_FILE = "recovery.json"
FSTAB_FILE = "recovery.fstab"
KEYS_FOLDER = "keys"
PARTITION_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.-]{0,35}")


def image_name(partition: str) -> str:
    return f"partitions/{partition}.img"


def require_device(folder: Path) -> None:
    if not (folder / STATE_FILE).is_file():
        raise DeviceError(
            f"{folder} is not a virtual device; make one with `recovery init {folder}`"
        )


@dataclass
class DeviceState:
    partitions: dict[str, int]  # the physical ones, with their sizes
    aliases: dict[str, str] = field(default_factory=dict)  # device node: partition
    properties: dict[str, str] = field(default_factory=dict)
    slot: str | None = None
    slot_properties: dict[str, dict[str, str]] = field(default_factory=dict)
    # These are of a build that is installed, and count once recovery has nothing left to do.
    next_properties: dict[str, str] = field(default_factory=dict)
    virtual_ab: bool = False

    def encode(self) -> bytes:
        fields = asdict(self)
        if not self.virtual_ab:
            del fields["virtual_ab"]
        return encode_fields(fields, FORMAT_VERSION if self.virtual_ab else 1)

    @classmethod
    def load(cls, folder: Path) -> Self:
        with stored_fields(folder / STATE_FILE, FORMAT_VERSION) as fields:
            state = cls(**fields)
            state._check()
        return state

    def _check(self) -> None:
        if not _maps_to(self.partitions, int) or not all(
            PARTITION_NAME.fullmatch(name) and 0 <= size <= sys.maxsize
            for name, size in self.partitions.items()
        ):
            raise ValueError('"partitions" must map names to sizes')
        if self.slot not in (None, *SLOTS):
            raise ValueError('"slot" must be "a", "b" or null')
        if self.virtual_ab and not (self.slot and SUPER in self.partitions):
            raise ValueError('"virtual_ab" needs a slot and a super partition')
        texts = [self.aliases, self.properties, self.next_properties]
        if not _maps_to(self.slot_properties, dict) or not all(
            _maps_to(mapping, str) for mapping in (*texts, *self.slot_properties.values())
        ):
            raise ValueError("properties and aliases must be strings")


def encode_recovery(recovery: RecoveryBuild) -> bytes:
    return encode_fields(asdict(recovery), _RECOVERY_FORMAT_VERSION)


def load_recovery(folder: Path) -> RecoveryBuild:
    """A device that was not told which recovery it has lacks the file."""
    if not (folder / RECOVERY_FILE).exists():
        return RecoveryBuild()
    with stored_fields(folder / RECOVERY_FILE, _RECOVERY_FORMAT_VERSION) as fields:
        return recovery_of(fields)


def recovery_of(fields: Mapping[str, Any]) -> RecoveryBuild:
    android, kind = fields.get("android"), fields.get("kind")
    release = parse_release(str(android))
    if release is None and android is not None:
        raise ValueError(f"{android!r} is no Android release")
    return RecoveryBuild(release, None if kind is None else RecoveryKind(kind))


def encode_fields(fields: Mapping[str, object], version: int) -> bytes:
    return json.dumps({"format": version, **fields}, indent=2).encode() + b"\n"


@contextmanager
def stored_fields(path: Path, newest: int, advice: str = "") -> Iterator[dict[str, Any]]:
    """Yields the fields of a JSON file. What the block cannot make sense of is called damage."""
    try:
        fields = json.loads(path.read_bytes())
        to_bytes(json.dumps(fields, ensure_ascii=False))  # refuses half a surrogate pair
        if not isinstance(fields, dict) or not isinstance(fields.get("format"), int):
            raise ValueError('it is no JSON object with a number for "format"')
        if (version := fields.pop("format")) > newest:
            raise DeviceError(
                f"{path} has format {version}, and this release reads up to {newest}; "
                "upgrade edify-recovery"
            )
        yield fields
    except (ValueError, TypeError, RecursionError) as error:
        raise DeviceError(f"{path} is damaged: {error}{advice}") from error


def _maps_to(mapping: object, kind: type) -> bool:
    return isinstance(mapping, dict) and all(isinstance(value, kind) for value in mapping.values())
