"""The progress bar of an install is a row of segments, which are filled one after another."""

from recovery.events import Emit, Progress

VERIFICATION_SHARE = 0.25
MAX_SEGMENT_SECONDS = 24 * 3600


class InstallBar:
    """The bar never moves back, and never past its end, whatever a script asks."""

    def __init__(self, emit: Emit) -> None:
        self._emit = emit
        self._start = VERIFICATION_SHARE
        self._size: float | None = None  # until a script makes a segment, it has the whole rest
        self._shown = 0.0

    def verified(self, fraction: float) -> None:
        self._move(_clamp(fraction) * VERIFICATION_SHARE)

    def next_segment(self, share: float, seconds: float) -> None:
        self._start = _clamp(self._start + (self._size or 0.0))
        self._size = min(_clamp(share) * (1 - VERIFICATION_SHARE), 1 - self._start)
        self._shown = max(self._shown, self._start)
        end = self._start + self._size
        if seconds > 0 and end > self._shown:
            self._emit(Progress(self._shown, end, min(seconds, MAX_SEGMENT_SECONDS)))
        else:
            self._emit(Progress(self._shown))

    def fill_segment(self, fraction: float) -> None:
        size = 1 - self._start if self._size is None else self._size
        self._move(self._start + _clamp(fraction) * size)

    def complete(self) -> None:
        self._move(1.0)

    def _move(self, fraction: float) -> None:
        if fraction > self._shown:
            self._shown = fraction
            self._emit(Progress(fraction))


def _clamp(fraction: float) -> float:
    return min(max(fraction, 0.0), 1.0)
