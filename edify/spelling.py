"""The name that someone most likely meant to type."""

from collections.abc import Iterable

MAX_SUGGESTIONS = 100  # for the unknown functions of one script, as each is slow to find


def nearest(name: str, known: Iterable[str], cutoff: float = 0.7) -> str | None:
    """Case counts for nothing. `cutoff` is how alike two names must be, from 0 to 1."""
    from difflib import get_close_matches

    spellings = {other.lower(): other for other in known}
    found = get_close_matches(name.lower(), spellings, n=1, cutoff=cutoff)
    return spellings[found[0]] if found else None
