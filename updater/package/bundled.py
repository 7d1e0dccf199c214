"""What the strings in a package's compiled updater tell of it: its release and its functions.

Every updater registers its functions by name, and each release brought names or messages that the
ones before it lack. A vendor's fork keeps those of the release that it came from.
"""

import re
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from functools import cached_property

from edify.text import to_bytes
from updater.base.sizes import MIB
from updater.package.launcher import UpdaterKind, updater_kind
from updater.package.layout import UPDATE_BINARY

AROMA_CONFIG = "META-INF/com/google/android/aroma-config"
AROMA_INSTALLER = "META-INF/com/google/android/update-binary-installer"
MAX_SEARCHED_SIZE = 32 * MIB

_IN_EVERY_UPDATER = b"package_extract_file"
# The first that the program holds gives its release, or the first of several that behave alike.
_FIRST_SEEN_IN = (
    (12, b"zip64 eocd"),
    (11, b"add_slot_suffix"),
    (10, b"update_dynamic_partitions"),
    (8.1, b"Failed to unmount %s: No such volume"),
    (8, b"failed to parse int in"),
    (7.1, b"write_value\0"),
    (7, b"check_first_block"),
    (6, b"block_image_verify"),
    (5.1, b"%s() returned error code %d"),
    (5, b"block_image_update"),
    (4.4, b"set_metadata_recursive"),
    (4.2, b"making parents failed"),
    (4.1, b"some changes failed"),
    (4, b"retouch_binaries"),
    (4, b"wipe_cache\0"),
    (2.3, b"partition_type argument"),
    (2.2, b"sha1_check"),
    (2.1, b"run_program"),
    (1.6, b"write_firmware_image"),
)

Head = Callable[[str, int], bytes]  # gives the first bytes of an entry


@dataclass(frozen=True)
class BundledUpdater:
    program: bytes = field(default=b"", repr=False)  # empty if there is no compiled one

    @classmethod
    def of(cls, entries: Container[str], head: Head) -> "BundledUpdater":
        entry = AROMA_INSTALLER if is_aroma(entries, head) else UPDATE_BINARY
        program = head(entry, MAX_SEARCHED_SIZE) if entry in entries else b""
        return cls(program if updater_kind(program) is UpdaterKind.COMPILED else b"")

    @cached_property
    def release(self) -> float | None:
        """Returns None for a program that is packed, or is no edify updater."""
        if _IN_EVERY_UPDATER not in self.program:
            return None
        return next((release for release, mark in _FIRST_SEEN_IN if mark in self.program), None)

    @cached_property
    def names_all(self) -> bool:
        """Says whether its table of functions is there to be read, from the first to the last."""
        return all(map(self.holds, ("greater_than_int", "apply_patch_space", "set_progress")))

    def holds(self, text: str) -> bool:
        """Says whether a string ends so. A linker stores "mount" as the end of "unmount"."""
        return to_bytes(text) + b"\0" in self.program

    def names(self, name: str) -> bool:
        """Says whether this is a whole string, and not only the end of a longer name."""
        pattern = re.escape(to_bytes(name))
        return bool(re.search(pattern + rb"(?<![\w.: ]" + pattern + rb")\0", self.program))


def is_aroma(entries: Container[str], head: Head) -> bool:
    """A config that was left beside a plain updater or a shell script is never read."""
    if AROMA_CONFIG not in entries or UPDATE_BINARY not in entries:
        return False
    program = head(UPDATE_BINARY, MAX_SEARCHED_SIZE)
    return updater_kind(program) is not UpdaterKind.SCRIPT and _IN_EVERY_UPDATER not in program
