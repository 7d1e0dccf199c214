"""docs/reference/limits.md says what the code does."""

import pkgutil
from pathlib import Path

from updater.base.sizes import GIB, KIB, MIB, TIB

PAGE = Path(__file__).parents[2] / "docs/reference/limits.md"
UNITS = {"": 1, "KiB": KIB, "MiB": MIB, "GiB": GIB, "TiB": TIB}


def test_each_figure_is_its_constant():
    rows = [line.split(" | ") for line in PAGE.read_text().splitlines() if line.endswith("` |")]
    stated = {}
    for _what, figure, *_, constant in rows:
        number, _, unit = figure.replace(",", "").partition(" ")
        stated[constant.rpartition("`")[0].rpartition("`")[2]] = int(number) * UNITS[unit]
    assert len(stated) == PAGE.read_text().count("` |\n") > 0
    assert stated == {name: pkgutil.resolve_name(name) for name in stated}
