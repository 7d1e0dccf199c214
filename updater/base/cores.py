"""How much work can run at once."""

import os


def core_count() -> int:
    """Counts the cores that this process may use, where the system can tell."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
