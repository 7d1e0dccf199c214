"""Reads a machine's properties and trusted keys.

Properties come from prop files, then from androidboot.* in bootconfig and on the kernel's command
line, each overriding the one before. Recovery believes only its own ramdisk, never a /system that
happens to be mounted.
"""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from edify.text import to_text
from updater.base.textfile import parse_properties

RAMDISK_MARKER = "/etc/recovery-ramdisk"
PROPERTY_FILE = "/default.prop"
KEYS_FOLDER = "/res/keys.d"

_PROPERTY_FILES = ("/prop.default", PROPERTY_FILE)
_SYSTEM_PROPERTY_FILES = ("/system/build.prop", "/vendor/build.prop")
_TRUST_STORES = ("/res/keys", "/etc/security/otacerts.zip")
_SYSTEM_TRUST_STORES = ("/system/etc/security/otacerts.zip",)
_COPIES = {
    "serialno": "ro.serialno",
    "mode": "ro.bootmode",
    "baseband": "ro.baseband",
    "bootloader": "ro.bootloader",
    "hardware": "ro.hardware",
    "revision": "ro.revision",
}
_PARAMETER = re.compile(r'(?:[^\s"]|"[^"]*(?:"|$))+')  # quotes hold spaces
_BOOTCONFIG_VALUE = re.compile(r""""([^"]*)"|'([^']*)'""")


def is_recovery_ramdisk(root: Path) -> bool:
    return _below(root, RAMDISK_MARKER).exists()


def read_properties(root: Path) -> dict[str, str]:
    of_system = () if is_recovery_ramdisk(root) else _SYSTEM_PROPERTY_FILES
    properties: dict[str, str] = {}
    for path in *_PROPERTY_FILES, *of_system:
        properties |= parse_properties(_read(root, path))
    from_bootconfig = _bootconfig_pairs(to_text(_read(root, "/proc/bootconfig")))
    from_command_line = _command_line_pairs(to_text(_read(root, "/proc/cmdline")))
    return properties | _boot_properties([*from_command_line, *from_bootconfig])


def read_trust_stores(root: Path) -> dict[str, bytes]:
    of_system = () if is_recovery_ramdisk(root) else _SYSTEM_TRUST_STORES
    in_folder = (f"{KEYS_FOLDER}/{path.name}" for path in _below(root, KEYS_FOLDER).glob("*"))
    paths = *_TRUST_STORES, *sorted(in_folder), *of_system
    return {path: data for path in paths if (data := _read(root, path))}


def _boot_properties(pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    boot: dict[str, str] = {}
    for key, value in pairs:
        if key.startswith("androidboot."):
            boot.setdefault(key.removeprefix("androidboot."), value)  # ro.* is set only once
    if slot := boot.get("slot"):
        boot.setdefault("slot_suffix", f"_{slot.removeprefix('_')}")
    return {
        **{f"ro.boot.{key}": value for key, value in boot.items()},
        **{name: boot[key] for key, name in _COPIES.items() if key in boot},
        # So that a bootloader can override recovery's settings.
        **{f"ro.{key}": value for key, value in boot.items() if key.startswith("recovery.")},
    }


def _command_line_pairs(text: str) -> Iterator[tuple[str, str]]:
    for parameter in _PARAMETER.findall(text.strip()):
        key, _, value = parameter.replace('"', "").partition("=")
        yield key, value


def _bootconfig_pairs(text: str) -> Iterator[tuple[str, str]]:
    """The kernel prints `key = "value"`, and an array as `key = "one", "two"`."""
    for line in text.split("\n"):
        key, _, values = line.partition("=")
        yield key.strip(), ",".join(map("".join, _BOOTCONFIG_VALUE.findall(values)))


def _below(root: Path, path: str) -> Path:
    return root / path.lstrip("/")


def _read(root: Path, path: str) -> bytes:
    try:
        return _below(root, path).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return b""
