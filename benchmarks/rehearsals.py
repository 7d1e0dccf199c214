"""Every cut and storage fault, for each kind of update: the counts in docs/guides/reliability.md.

From the project's root: python -m benchmarks.rehearsals [WORD...]
With words, only the kinds whose name has one of them. Exits with 1 if anything is not survived.
"""

import sys
import tempfile
from collections import Counter
from pathlib import Path

from keys.generate import generate_key
from otatools.rehearsal.report import RehearsalReport, report_lines
from tests.support.rehearsals import KINDS, rehearse

ALL = 10**9
COLUMNS = "Points", "Power cuts", "Cut again", "Storage faults", "Survived", "Failed"


def figures(report: RehearsalReport) -> Counter[str]:
    failed = len(report.failures)
    tried = report.points, report.cuts, report.cut_again, report.faults
    survived = report.cuts + report.faults - failed
    return Counter(dict(zip(COLUMNS, (*tried, survived, failed), strict=True)))


def print_row(name: str, counts: Counter[str]) -> None:
    print(f"| {name} | {' | '.join(f'{counts[column]:,}' for column in COLUMNS)} |", flush=True)


def main(words: list[str]) -> int:
    print(f"| Kind | {' | '.join(COLUMNS)} |\n|---|{'--:|' * len(COLUMNS)}")
    total: Counter[str] = Counter()
    for name, make in KINDS.items():
        if words and not any(word in name for word in words):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            generate_key(key := Path(scratch) / "release")
            report = rehearse(*make(Path(scratch), key), ALL, faults=True)
        print_row(name, figures(report))
        total.update(figures(report))
        if report.failures:
            print(*report_lines(report, lambda failure: failure.cut), sep="\n", file=sys.stderr)
    print_row("All", total)
    return 1 if total["Failed"] else 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
