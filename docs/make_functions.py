"""Writes docs/reference/functions.md from the registry. A test fails when it has drifted.

Run from the top of the checkout: python -m docs.make_functions
"""

import textwrap
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import Any

from edify.builtins import CORE
from edify.registry import ALL, Function, Releases
from updater.behaviours import Behaviour
from updater.functions.registry import FAMILIES

PAGE = Path(__file__).parent / "reference/functions.md"

_INTRODUCTION = """\
# Functions

<!-- Generated from the registry by `python -m docs.make_functions`. -->

Each zip ships its own updater, so no Android release has every function. Ours has them all, in
every form, unless it is narrowed to [one release](releases.md). Where an entry names no releases,
every one since 1.6 has the function. For any other name, see
[vendor functions](../guides/vendor-functions.md).
"""


def page() -> str:
    lines = [_INTRODUCTION]
    for title, family in {"Core": CORE, **FAMILIES}.items():
        lines += f"## {title}", ""
        for _, alike in groupby(family.values(), lambda one: (one.doc, one.releases)):
            lines.append(_entry(list(alike)))
        lines.append("")
    lines += "## Differences between releases", ""
    lines += "| Behaviour | Android | If the release is unknown |", "|---|---|---|"
    for one in Behaviour:
        lines.append(
            f"| {one.description} | {one.releases} | {'yes' if one.by_default else 'no'} |"
        )
    return "\n".join(lines) + "\n"


def _entry(alike: list[Function[Any]]) -> str:
    """Makes one list item for functions that share a description."""
    first = alike[0]
    heading = ", ".join(f"**`{function.signature}`**" for function in alike)
    if str(first.releases) != str(ALL):
        heading += f" (Android {first.releases})"
    text = " ".join([*first.doc.split(), *_forms(first.releases)])
    lines = textwrap.wrap(text, 98, break_on_hyphens=False)
    return "\n  ".join([f"- {heading}<br>", *lines])


def _forms(releases: Releases) -> Iterator[str]:
    for count, its in releases.forms.items():
        where = f"in Android {its}" if its else "not in AOSP"
        yield f"The {count}-argument form is {where}."


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
