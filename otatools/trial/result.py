"""What came of one trial."""

from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Self

from otatools.trial.assumed import Assumed
from otatools.trial.changes import FileChange, PartitionChange
from recovery.install import ABORTED
from recovery.outcome import Outcome


class Verdict(StrEnum):
    WORKS = "works"
    FAILS = "fails"
    UNKNOWN = "unknown"  # a gap of ours decided the run, or work was skipped at the user's request


@dataclass
class Trial:
    device: Path
    assumptions: Assumed | None = None  # None on a device of the user's
    has_source: bool = False
    outcome: Outcome = field(default=Outcome(False, "Not run"))
    verdict: Verdict = Verdict.UNKNOWN
    advice: list[str] = field(default_factory=list)
    printed: list[str] = field(default_factory=list)
    files: list[FileChange] = field(default_factory=list)
    partitions: list[PartitionChange] = field(default_factory=list)
    ramdisk_files: list[str] = field(default_factory=list)  # that were meant for a volume
    new_slot: str | None = None
    also_tried: list[str] = field(default_factory=list)  # phones on which it did no better

    @classmethod
    def not_run(cls, cause: str, is_refused: bool) -> Self:
        """`is_refused` says that the package itself is at fault, so that a phone fails too."""
        outcome = Outcome(False, ABORTED if is_refused else "Not run", cause)
        return cls(
            Path(), outcome=outcome, verdict=Verdict.FAILS if is_refused else Verdict.UNKNOWN
        )

    @property
    def assumed(self) -> list[str]:
        return list(self.assumptions.lines()) if self.assumptions else []

    @property
    def phone(self) -> str | None:
        return self.assumptions.phone.name if self.assumptions and self.assumptions.phone else None

    @property
    def needs_source(self) -> str | None:
        """Names the build of an incremental, if it was not given."""
        return self.assumptions.needs_build if self.assumptions and not self.has_source else None

    @property
    def status(self) -> int | None:
        """Gives the update-binary's exit status, or None if it failed without one."""
        return 0 if self.outcome.success else self.outcome.status

    @property
    def said(self) -> list[str]:
        """Lists the printed lines that are more than decoration."""
        return [line.strip() for line in self.printed if line.strip(" *-=")]

    @property
    def gaps(self) -> list[str]:
        return list(dict.fromkeys(one.text for one in self.outcome.remarks if one.is_gap))

    @property
    def has_changes(self) -> bool:
        return bool(self.files or self.partitions or self.new_slot)

    @property
    def did_its_work(self) -> bool:
        return self.outcome.success and self.has_changes and not self.ramdisk_files
