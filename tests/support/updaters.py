"""Stand-ins for compiled updaters: an ARM header, and the strings that a real one would hold."""

import struct

from edify.registry import Releases
from updater.functions.registry import all_functions

ARM_HEADER = b"\x7fELF\1\1\1" + bytes(9) + struct.pack("<HHI", 2, 40, 1) + bytes(200)

_MESSAGES = {
    "%s() expects 3 args, got %d": Releases(last=2.3),
    "%s() expects 4 args, got %d": Releases(2.3, 4.4),
    "%s() expects 5 args, got %d": Releases(4.1),
    "%s() expects 4-5 args, got %d": Releases(5),
    "partition_type argument to %s() can't be empty": Releases(2.3),
    '%s() loading "%s" failed: %s': Releases(2.2, 4.3),
    "%s: some changes failed": Releases(4.1, 7.1),
    "%s: failed to symlink %s to %s: making parents failed": Releases(4.2, 7.1),
    "%s() returned error code %d": Releases(5.1),
    "%s: failed to parse int in %s": Releases(8),
    "Failed to unmount %s: No such volume": Releases(8.1),
}


def compiled_updater(release, *more):
    names = [name for name, function in all_functions().items() if release in function.releases]
    messages = [text for text, releases in _MESSAGES.items() if release in releases]
    return ARM_HEADER + b"".join(text.encode() + b"\0" for text in (*names, *messages, *more))
