"""One thing that goes wrong, with a name that is enough to make it happen again.

install:57:torn            a power cut at point 57 of the scenario "install"
install:57:torn+12:lost    and another at point 12 of the recovery from it
install:57:ENOSPC          operation 57 fails
"""

import re
from dataclasses import dataclass
from random import Random

from updater.device.virtual.power.cuts import CutMode
from updater.device.virtual.power.faults import Fault

_CUT_MODES = "|".join(CutMode)
_NAME = re.compile(
    rf"([a-z]+):([0-9]{{1,9}}):(?:({'|'.join(Fault)})|({_CUT_MODES})(?:\+([0-9]{{1,9}}):({_CUT_MODES}))?)"
)


@dataclass(frozen=True)
class Cut:
    point: int
    mode: CutMode

    def __str__(self) -> str:
        return f"{self.point}:{self.mode}"

    def random(self, seed: int) -> Random:
        """Returns a generator for the choices that the mode leaves open."""
        return Random(f"{seed}:{self}")


@dataclass(frozen=True)
class PowerCut:
    scenario: str
    first: Cut
    second: Cut | None = None
    picks_second: bool = False  # once the recovery has been recorded

    @property
    def point(self) -> int:
        return self.first.point

    def __str__(self) -> str:
        return f"{self.scenario}:{self.first}" + (f"+{self.second}" if self.second else "")


@dataclass(frozen=True)
class StorageFault:
    scenario: str
    point: int
    fault: Fault

    def __str__(self) -> str:
        return f"{self.scenario}:{self.point}:{self.fault}"


Mishap = PowerCut | StorageFault


def parse_mishap(name: str) -> Mishap:
    match = _NAME.fullmatch(name.strip())
    if not match:
        raise ValueError(f"{name!r} is not the name of a cut, such as install:57:torn")
    scenario, point, fault, mode, second_point, second_mode = match.groups()
    if fault:
        return StorageFault(scenario, int(point), Fault(fault))
    second = Cut(int(second_point), CutMode(second_mode)) if second_mode else None
    return PowerCut(scenario, Cut(int(point), CutMode(mode)), second)
