"""The manual's links lead somewhere, and its examples name commands and imports that exist."""

import re
from pathlib import Path

import pytest

from tests.releases.record import flags

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])


def prose(page):
    return re.sub(r"(?ms)^```.*?^```", "", page.read_text(encoding="utf-8"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.+)", prose(page))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    return target.exists() and (not anchor or anchor in anchors(target))


def broken_links(page):
    links = re.findall(r"\]\((?!\w+:)([^)]+)\)", prose(page))
    return [link for link in links if not leads_somewhere(page, link)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# 1. The `BCB`\n```sh\n# comment\n```\n"
        "[a](#1-the-bcb) [b](page.md#comment) [c](gone.md) [d](https://example.org)\n"
    )
    assert broken_links(page) == ["page.md#comment", "gone.md"]


def examples(language):
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    return "".join(re.findall(rf"(?ms)^```{language}\n(.*?)^```", text))


def test_the_readme_leads_to_every_page():
    links = re.findall(r"\]\(([^)#]+)", prose(ROOT / "README.md"))
    assert set(PAGES) - {ROOT / link for link in links} == {ROOT / "README.md"}


def test_examples_use_commands_and_options_that_exist():
    lines = examples("sh").replace("\\\n", "")
    ours = r"(?m)(?:^|&& )((?:edify|ota|recovery) [a-z-]+|update_engine_client)([^#&\n]*)"
    used = set()
    for command, rest in re.findall(ours, lines):
        used |= {command, *(f"{command} {flag}" for flag in re.findall(r" (--?[\w-]+)", rest))}
    assert "ota sign --payload" in used
    # `recovery request` takes Android's arguments, which are no options of its own.
    assert used - set(flags()) == {"recovery request --wipe_data"}


def test_examples_import_names_that_exist():
    imports = re.findall(r"(?m)^from \S+ import .+", examples("python"))
    assert imports
    exec("\n".join(imports), {})
