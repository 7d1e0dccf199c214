"""What a rehearsal found, and its wording."""

import textwrap
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from edify.text import counted

_FAILURES_SHOWN = 3
_DIFFERENCES_SHOWN = 6


@dataclass(frozen=True)
class Failure:
    cut: str  # the mishap's name
    where: list[str]  # what was under way at it, and at a second cut
    problem: str
    error: str  # what the device said, if it failed
    differences: list[str]


@dataclass
class RehearsalReport:
    seed: int
    scenarios: list[str] = field(default_factory=list)
    points: int = 0
    every_point: bool = True
    cuts: int = 0
    cut_again: int = 0  # of those, the runs with a second cut during the recovery
    faults: int = 0
    failures: list[Failure] = field(default_factory=list)
    reasons: list[str] = field(default_factory=list)  # for failures, where the package shows one
    indivisible: list[str] = field(default_factory=list)  # steps in which no cut can be simulated
    skipped: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # what is so by design, and not a failure

    @property
    def verdict(self) -> str:
        if self.failures:
            return "fails"
        return "unknown" if self.indivisible or self.skipped else "survives"


def report_lines(
    report: RehearsalReport, replay_command: Callable[[Failure], str]
) -> Iterator[str]:
    """Of failures that say the same, only the first is shown."""
    kinds: dict[tuple[str, ...], Failure] = {}
    for failure in report.failures:
        gist = failure.error.splitlines()[:2] or failure.where[0].split("; ")[:1]
        kinds.setdefault((failure.problem, *gist), failure)
    shown = list(kinds.values())[:_FAILURES_SHOWN]
    for failure in shown:
        yield from _failure_lines(failure)
        yield f"  replay: {replay_command(failure)}\n"
    if len(report.failures) > len(shown):
        yield f"{len(report.failures) - len(shown)} more failed; --json lists them all.\n"
    yield from (f"reason: {text}" for text in report.reasons)
    yield from (f"note: {text}" for text in report.notes)
    yield from (f"skipped: {text}" for text in report.skipped)
    yield from (f"not cut inside: {step}" for step in report.indivisible)
    yield _summary(report)


def _failure_lines(failure: Failure) -> Iterator[str]:
    yield f"FAILED {failure.cut}: {failure.problem}"
    for label, place in zip(("at", "and again at"), failure.where, strict=False):
        yield f"  {label}: {place}"
    if failure.error:
        yield f"  it says: {textwrap.indent(failure.error, '    ').lstrip()}"
    yield from (f"  differs: {text}" for text in failure.differences[:_DIFFERENCES_SHOWN])
    if len(failure.differences) > _DIFFERENCES_SHOWN:
        yield "  differs: and more"


def _summary(report: RehearsalReport) -> str:
    tried = []
    if report.cuts:
        among = "at all" if report.every_point else "among"
        again = f" ({report.cut_again} with a second cut during the recovery)"
        cuts = f"{counted(report.cuts, 'power cut')} {among} {report.points} points"
        tried.append(cuts + again * bool(report.cut_again))
    if report.faults:
        tried.append(counted(report.faults, "storage fault"))
    return f"{' and '.join(tried)}, seed {report.seed}: {_verdict(report)}."


def _verdict(report: RehearsalReport) -> str:
    if report.failures:
        return f"{len(report.failures)} FAILED"
    if report.indivisible:
        return f"NOT PROVED, as {counted(len(report.indivisible), 'step')} could not be cut inside"
    return (
        "none failed, but what was skipped is not rehearsed" if report.skipped else "all survived"
    )
