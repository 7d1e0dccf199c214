"""How often, and after how long, a failed request is made again."""

import email.utils
import re
import time
from contextlib import suppress
from enum import IntEnum

LONGEST_PAUSE = 150  # times the first: 30 seconds
MAX_RETRY_AFTER = 900


class Patience(IntEnum):
    """Holds the retries in a row that a kind of failure is worth."""

    NEVER_REACHED = 5  # 6 seconds; the address is likely wrong
    UNAVAILABLE = 8  # 51 seconds; a phone gives up at once, or after 20
    INTERRUPTED = 20  # 411 seconds; a phone tries 20 times, 20 seconds apart


class PassingError(Exception):
    """The failure is worth another try."""

    def __init__(self, cause: str, patience: Patience, wait: float = 0) -> None:
        super().__init__(cause)
        self.patience = patience
        self.wait = wait  # the seconds that the server has asked for


def pause_before(retry: int, first_pause: float) -> float:
    return first_pause * min(1 << min(retry, LONGEST_PAUSE), LONGEST_PAUSE)


def seconds_asked(retry_after: str, server_date: str) -> float | None:
    """Retry-After is seconds or a date. A date is held against the server's own clock."""
    if re.fullmatch(r"[0-9]{1,12}", retry_after.strip()):
        return float(retry_after)
    if (then := _timestamp(retry_after)) is None:
        return None
    return max(then - (_timestamp(server_date) or time.time()), 0)


def _timestamp(date: str) -> float | None:
    with suppress(ValueError, OverflowError):
        if parts := email.utils.parsedate_tz(date):
            return email.utils.mktime_tz(parts)
    return None
