"""A trial in words, and as JSON."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict

from otatools.trial.changes import Change, FileChange, PartitionChange
from otatools.trial.run import Trial
from updater.base.sizes import format_size
from updater.device.files import FileInfo, FileType

MOST_LINES_IN_BRIEF = 20


def source_advice(build: str) -> str:
    return (
        f"The package is incremental, and needs {build}. Give it with --source: a folder of "
        "NAME.img, a folder that holds system/, or that build's full package."
    )


def assumptions(lines: Iterable[str], *, full: bool) -> Iterator[str]:
    if lines := list(lines):
        yield "Assumed:"
        yield from _shortened(lines, full)


def ending(trial: Trial, *, full: bool) -> Iterator[str]:
    """What changed, and then the verdict."""
    yield from _changes(trial, full)
    outcome = trial.outcome
    status = " (Status 0)" if outcome.success and not trial.new_slot else ""
    yield f"{'OK' if outcome.success else 'FAILED'}: {outcome.summary}{status}"
    if explanation := outcome.explanation():
        yield explanation
    if trial.needs_source and not outcome.success:
        yield source_advice(trial.needs_source)
    elif trial.may_miss_files and trial.status:
        yield (
            "The device's volumes were empty. If the installer looks for a ROM's files, give "
            "--source a folder that holds system/ or data/, or the ROM's own package."
        )


def _changes(trial: Trial, full: bool) -> Iterator[str]:
    if not (trial.files or trial.partitions):
        yield "Nothing changed on the device."
    if trial.partitions:
        yield "Partitions:"
        yield from _shortened(list(map(_partition_line, trial.partitions)), full)
    if trial.files:
        counts = Counter(one.change for one in trial.files)
        words = {Change.ATTRIBUTES: "with new attributes"}
        totals = (f"{counts[kind]} {words.get(kind, kind)}" for kind in Change if counts[kind])
        yield f"Files: {', '.join(totals)}"
        yield from _shortened(list(map(_file_line, trial.files)), full)
    if trial.new_slot:
        yield f"The device now runs slot {trial.new_slot}."


def _shortened(lines: list[str], full: bool) -> Iterator[str]:
    shown = lines if full else lines[:MOST_LINES_IN_BRIEF]
    yield from ("  " + line.replace("\n", "\\n") for line in shown)
    if len(shown) < len(lines):
        yield f"  ... and {len(lines) - len(shown)} more; --full lists them"


def _partition_line(one: PartitionChange) -> str:
    sizes = [format_size(size) for size in (one.size_before, one.size) if size is not None]
    return f"{one.change:<10} {one.name} ({' -> '.join(dict.fromkeys(sizes))})"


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
        "assumed": trial.assumed,
        "needs_source": trial.needs_source,
        "printed": trial.printed,
        "partitions": list(map(asdict, trial.partitions)),
        "files": list(map(asdict, trial.files)),
        "new_slot": trial.new_slot,
    }
