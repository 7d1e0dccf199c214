"""Recovery emits one stream of these events, and every view draws it.

Text in an event may come from a package; a view passes it through `edify.text.printable`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum


class Phase(StrEnum):
    VERIFYING = "verifying"
    INSTALLING = "installing"
    WIPING = "wiping"
    SIDELOADING = "sideloading"


@dataclass(frozen=True)
class Booted:
    """Recovery has started. An install with stages or retries boots more than once."""

    device: str
    build: str
    slot: str | None = None
    stage: str = ""  # "2/3" in a package with stages
    reason: str = ""


@dataclass(frozen=True)
class PhaseBegan:
    phase: Phase
    subject: str = ""  # the package or the volume


@dataclass(frozen=True)
class Progress:
    """The bar is at `fraction`, and creeps on to `until` over `seconds` if those are given."""

    fraction: float
    until: float = 0.0
    seconds: float = 0.0


@dataclass(frozen=True)
class Printed:
    """This is one line for the screen."""

    text: str


@dataclass(frozen=True)
class Logged:
    """This is one line for the log; a screen shows it only on request."""

    text: str


@dataclass(frozen=True)
class DisplayCleared:
    """The package asked for the text on the screen to be taken away."""


@dataclass(frozen=True)
class Finished:
    """One piece of work has ended. `detail` is preformatted: a cause, a line and a caret."""

    success: bool
    summary: str
    detail: str = ""


Event = Booted | PhaseBegan | Progress | Printed | Logged | DisplayCleared | Finished
Emit = Callable[[Event], None]
