"""device.json: what a virtual device is made of, and what it reports."""

import json
import re
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

from updater.errors import DeviceError
from updater.images.super.metadata import SUPER

FORMAT_VERSION = 2  # only of a Virtual A/B device, which a release that knows only 1 would ruin
STATE_FILE = "device.json"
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
    # Of a build that is installed. They count once recovery has nothing left to do.
    next_properties: dict[str, str] = field(default_factory=dict)
    virtual_ab: bool = False

    def encode(self) -> bytes:
        fields = {"format": FORMAT_VERSION if self.virtual_ab else 1, **asdict(self)}
        if not self.virtual_ab:
            del fields["virtual_ab"]
        return json.dumps(fields, indent=2).encode() + b"\n"

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / STATE_FILE
        try:
            fields = json.loads(path.read_bytes())
            version = fields.pop("format")
            if version > FORMAT_VERSION:
                raise DeviceError(
                    f"{folder} has format {version}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade edify-recovery"
                )
            state = cls(**fields)
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError) as error:
            raise DeviceError(f"{path} is damaged: {error}") from error
        if problem := state._problem():
            raise DeviceError(f"{path} is damaged: {problem}")
        return state

    def _problem(self) -> str | None:
        if not _maps_to(self.partitions, int) or not all(
            map(PARTITION_NAME.fullmatch, self.partitions)
        ):
            return '"partitions" must map names to sizes'
        if self.slot not in (None, "a", "b"):
            return '"slot" must be "a", "b" or null'
        if self.virtual_ab and not (self.slot and SUPER in self.partitions):
            return '"virtual_ab" needs a slot and a super partition'
        texts = [self.aliases, self.properties, self.next_properties]
        if not _maps_to(self.slot_properties, dict) or not all(
            _maps_to(mapping, str) for mapping in (*texts, *self.slot_properties.values())
        ):
            return "properties and aliases must be strings"
        return None


def _maps_to(mapping: Any, kind: type) -> bool:
    return isinstance(mapping, dict) and all(isinstance(value, kind) for value in mapping.values())
