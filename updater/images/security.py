"""The extended attributes that hold a file's SELinux label and its capabilities."""

import struct
from collections.abc import Mapping

from edify.text import to_bytes, to_text

LABEL = b"security.selinux"
CAPABILITIES = b"security.capability"

_REVISION_2_EFFECTIVE = 0x02000001


def label_of(xattrs: Mapping[bytes, bytes]) -> str | None:
    return to_text(xattrs[LABEL].partition(b"\0")[0]) if LABEL in xattrs else None


def capabilities_of(xattrs: Mapping[bytes, bytes]) -> int:
    """Returns the permitted set, whose halves lie on either side of the inheritable set's first."""
    value = xattrs.get(CAPABILITIES, b"")
    return int.from_bytes(value[4:8] + value[12:16], "little")


def with_security(
    xattrs: Mapping[bytes, bytes], label: str | None, capabilities: int
) -> dict[bytes, bytes]:
    """Returns a copy with these settings. A value that already has them keeps its bytes."""
    changed = dict(xattrs)
    if label is not None and label != label_of(xattrs):
        changed[LABEL] = to_bytes(label) + b"\0"
    if capabilities != capabilities_of(xattrs):
        changed.pop(CAPABILITIES, None)
        if capabilities:
            high, low = divmod(capabilities % 2**64, 2**32)
            changed[CAPABILITIES] = struct.pack("<5I", _REVISION_2_EFFECTIVE, low, 0, high, 0)
    return changed
