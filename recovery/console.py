"""A Console is what recovery needs of a screen and its keys."""

from collections.abc import Sequence
from typing import Protocol

from recovery.events import Emit, Event


class Console(Protocol):
    """Its methods are called from recovery's own thread, never from the one that draws."""

    @property
    def interactive(self) -> bool:
        """Tells whether somebody can answer. If not, no method here waits."""

    def emit(self, event: Event) -> None: ...

    def choose(
        self, title: str, choices: Sequence[str], default: int = 0, *, can_leave: bool = True
    ) -> int | None:
        """Shows a menu. Returns None if the user backs out, or there is no user."""

    def page(self, title: str, text: str) -> None:
        """Shows a long text until the user leaves it."""

    def cancelled(self) -> bool:
        """Tells whether the user pressed a key that means "back" since the last call or menu."""


class UnattendedConsole:
    """Answers for a console with nobody at it. A subclass adds `emit`."""

    interactive = False

    def choose(
        self, title: str, choices: Sequence[str], default: int = 0, *, can_leave: bool = True
    ) -> int | None:
        return None

    def page(self, title: str, text: str) -> None:
        """There is nobody to turn the pages."""

    def cancelled(self) -> bool:
        return False


class CallbackConsole(UnattendedConsole):
    """Hands each event to a function."""

    def __init__(self, on_event: Emit) -> None:
        self._on_event = on_event

    def emit(self, event: Event) -> None:
        self._on_event(event)
