"""Where lark may keep the parser's tables between runs.

Lark stores them as a pickle, by default in the shared temporary folder, where another user could
plant one. We use a folder that only this user can write, or no cache at all.
"""

import os
import stat


def private_file(name: str) -> str | None:
    """Returns a path in this user's cache folder, if there is one to be trusted."""
    base = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    if not os.path.isabs(base):
        return None
    folder = os.path.join(base, "edify-recovery")
    try:
        # Under sudo, HOME may be someone else's: leave nothing there, and load nothing from there.
        if not _is_ours(base if os.path.exists(base) else os.path.dirname(base), stat.S_IWOTH):
            return None
        os.makedirs(folder, mode=0o700, exist_ok=True)
        if not _is_ours(folder, stat.S_IWGRP | stat.S_IWOTH):
            return None
    except OSError:
        return None
    return os.path.join(folder, name)


def _is_ours(folder: str, forbidden_bits: int) -> bool:
    status = os.stat(folder)
    return status.st_uid == os.geteuid() and not status.st_mode & forbidden_bits
