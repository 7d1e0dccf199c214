"""Decides whether output gets colour."""

import os
from typing import TextIO


def wants_colour(stream: TextIO) -> bool:
    """A terminal does. NO_COLOR turns it off, and FORCE_COLOR turns it on for a CI's log."""
    if os.environ.get("NO_COLOR"):
        return False
    if os.environ.get("FORCE_COLOR", "") not in ("", "0"):
        return True
    return stream.isatty() and os.environ.get("TERM") != "dumb"
