"""Writes docs/reference/functions.md from the registry. A test fails when the page has drifted.

Run from the top of the checkout: python -m docs.make_functions
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from edify.builtins import CORE
from edify.registry import Function
from updater.behaviours import Behaviour
from updater.functions.registry import FAMILIES

PAGE = Path(__file__).parent / "reference/functions.md"

_INTRODUCTION = """\
# Functions

<!-- Generated from the registry by `python -m docs.make_functions`. -->

Each zip ships its own updater, so no Android release has every function. This updater has them all,
in every form. "Android" gives the releases of AOSP whose updater has the function. A check and a
run are narrowed to [one release](releases.md) by `--android N` or by the package's own updater. For
any other name, see [vendor functions](../guides/vendor-functions.md).

Only "" is false, and "t" is the usual true. A blob is a file's contents, which no operator takes.
"""


def page() -> str:
    families = {"Core": CORE, **FAMILIES}
    lines = [_INTRODUCTION, "| Family | Functions |", "|---|---|"]
    for title, family in families.items():
        lines.append(f"| {title} | {', '.join(f'[{name}](#{name})' for name in family)} |")
    lines += "", "## Differences between releases", ""
    lines += "| Behaviour | Android | With no release |", "|---|---|---|"
    for one in Behaviour:
        lines.append(
            f"| {one.description} | {one.releases} | {'yes' if one.by_default else 'no'} |"
        )
    for title, family in families.items():
        lines += "", f"## {title}"
        for function in family.values():
            lines += _entry(function)
    return "\n".join(lines) + "\n"


def _entry(function: Function[Any]) -> Iterator[str]:
    yield from ("", f"### {function.name}", "", f"`{function.signature}`", "", function.doc, "")
    yield f"Takes {function.counts}. Android {function.releases}."
    if forms := function.releases.forms:
        yield from ("", "| Arguments | Android |", "|---|---|")
        yield from (f"| {count} | {its or 'not in AOSP'} |" for count, its in forms.items())


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
