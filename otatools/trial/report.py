"""A trial in words, and as JSON."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from edify.text import counted, one_line
from otatools.trial.changes import Change, FileChange, PartitionChange
from otatools.trial.result import Trial, Verdict
from otatools.trial.verdict import failed_commands
from updater.base.sizes import format_size
from updater.device.files import FileInfo, FileType
from updater.device.remarks import RemarkKind

_LINES_IN_BRIEF = 20
_PARTS_IN_BRIEF = 4
_COMMANDS_IN_BRIEF = 6
_LONGEST_CAUSE = 100
_NOTED = RemarkKind.STAND_IN, RemarkKind.KEY_PRESS
_COMPLAINT = re.compile(r"(?i)^!|abort|error|fail|unable|cannot|could not|unsupported|please")


def assumptions(lines: Iterable[str], *, full: bool) -> Iterator[str]:
    if lines := list(lines):
        yield "Assumed:"
        yield from _shortened(lines, full)


def ending(trial: Trial, *, full: bool) -> Iterator[str]:
    """Says what changed, then the verdict, and then what explains it."""
    yield from _changes(trial, full)
    outcome = trial.outcome
    status = " (Status 0)" if outcome.success and not trial.new_slot else ""
    word = "OK" if outcome.success else "FAILED" if trial.verdict is Verdict.FAILS else "UNKNOWN"
    yield f"{word}: {outcome.summary}{status}"
    yield from (f"not simulated: {text}" for text in trial.gaps)
    if outcome.detail:
        yield outcome.detail
    commands = set(failed_commands(outcome))
    shown_apart = {*commands, *trial.gaps}
    others = [f"warning: {text}" for text in outcome.warnings if text not in shown_apart]
    yield from _shortened(others, full, indent="")
    failures = [f"warning: {text}" for text in outcome.warnings if text in commands]
    yield from _shortened(failures, full, indent="", most=_COMMANDS_IN_BRIEF)
    yield from (f"skipped: {text}" for text in outcome.skipped)
    notes = (one.text for one in outcome.remarks if one.kind in _NOTED)
    yield from _shortened([f"note: {text}" for text in dict.fromkeys(notes)], full, indent="")
    if outcome.success and trial.verdict is Verdict.UNKNOWN:
        yield "Work was skipped, so the verdict for a phone is unknown."
    if trial.also_tried and not trial.did_its_work:
        yield f"It did no better on {', '.join(trial.also_tried)}."
    yield from trial.advice


def table_row(phone: str, trial: Trial, width: int) -> str:
    counts = {"partition": len(trial.partitions), "file": len(trial.files)}
    changed = [counted(count, noun) for noun, count in counts.items() if count]
    if trial.outcome.success:
        lost = ["some files went to the ramdisk"] * bool(trial.ramdisk_files)
        failed = len(list(failed_commands(trial.outcome)))
        failures = [f"{counted(failed, 'command')} failed"] * bool(failed)
        result = "; ".join([f"changed {' and '.join(changed) or 'nothing'}", *lost, *failures])
    else:
        result = f"Status {trial.status}: " * bool(trial.status) + _cause(trial)
    return f"{phone:<{width}}  {trial.verdict:<7}  {result}"


def _cause(trial: Trial) -> str:
    """Picks one line. An installer's own complaint may be followed by lines on cleaning up."""
    said, is_shell = trial.said, trial.assumptions and trial.assumptions.is_shell_installer
    complaints = [*filter(_COMPLAINT.search, reversed(said)), *said[-1:]] if is_shell else []
    details = trial.outcome.detail.split("\n")
    lines = [*trial.gaps, *complaints, *(details[::-1] if is_shell else details)]
    return next(filter(None, lines), trial.outcome.summary).strip()[:_LONGEST_CAUSE]


def _changes(trial: Trial, full: bool) -> Iterator[str]:
    if not trial.has_changes:
        yield "Nothing changed on the device."
    if trial.partitions:
        yield "Partitions:"
        yield from _shortened([_partition_line(one, full) for one in trial.partitions], full)
    if trial.files:
        counts = Counter(one.change for one in trial.files)
        words = {Change.ATTRIBUTES: "with new attributes"}
        totals = (f"{counts[kind]} {words.get(kind, kind)}" for kind in Change if counts[kind])
        yield f"Files: {', '.join(totals)}"
        yield from _shortened(list(map(_file_line, trial.files)), full)
    if trial.new_slot:
        yield f"The device now runs slot {trial.new_slot}."


def _shortened(
    lines: list[str], full: bool, indent: str = "  ", most: int = _LINES_IN_BRIEF
) -> Iterator[str]:
    shown = lines if full else lines[:most]
    yield from (indent + one_line(line) for line in shown)
    if len(shown) < len(lines):
        yield f"{indent}... and {len(lines) - len(shown)} more; --full lists them"


def _partition_line(one: PartitionChange, full: bool) -> str:
    sizes = [format_size(size) for size in (one.size_before, one.size) if size is not None]
    parts = list(one.parts if full else one.parts[:_PARTS_IN_BRIEF])
    parts += [f"and {len(one.parts) - len(parts)} more"] * (len(parts) < len(one.parts))
    inside = f": {', '.join(parts)}" if parts else ""
    return f"{one.change:<10} {one.name} ({' -> '.join(dict.fromkeys(sizes))}){inside}"


def _file_line(one: FileChange) -> str:
    if one.after is None:
        return f"{one.change:<10} {one.path}"
    info = one.after
    name = (
        one.path + "/" * (info.type is FileType.DIRECTORY) + (f" -> {info.link}" * bool(info.link))
    )
    was = _attributes(one.before) if one.before else None
    earlier = f" (was {was})" if was not in (None, _attributes(info)) else ""
    return f"{one.change:<10} {name}  {_attributes(info)}{earlier}"


def _attributes(info: FileInfo) -> str:
    capabilities = f"capabilities={info.capabilities:#x}" if info.capabilities else None
    return " ".join(
        filter(None, [f"{info.mode:04o} {info.uid}:{info.gid}", capabilities, info.label])
    )


def as_json(trial: Trial) -> dict[str, object]:
    return {
        **asdict(trial.outcome),
        "status": trial.status,
        "verdict": trial.verdict,
        "gaps": trial.gaps,
        "advice": trial.advice,
        "phone": trial.phone,
        "also_tried": trial.also_tried,
        "assumed": trial.assumed,
        "needs_source": trial.needs_source,
        "printed": trial.printed,
        "partitions": list(map(asdict, trial.partitions)),
        "files": list(map(asdict, trial.files)),
        "ramdisk_files": trial.ramdisk_files,
        "new_slot": trial.new_slot,
    }
