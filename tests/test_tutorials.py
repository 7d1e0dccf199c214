"""Each tutorial's own commands give what its page shows."""

import re
from pathlib import Path

import pytest

from tests.support.commands import run

ROOT = Path(__file__).parents[1]
SHOWS_A_FAILURE = re.compile(r"(?m) error: |^Error: |^FAILED: |  fails  ")


def steps(page):
    """Yields each command of the page's console blocks, and the output under it."""
    for block in re.findall(r"(?ms)^```console\n(.*?)^```", page.read_text()):
        yield from re.findall(r"(?m)^\$ (.*)\n((?:(?!\$ ).*\n)*)", block)


def fits(shown, output):
    """A line of ... stands for any lines, and ... inside a line for any text."""
    lines = (
        r"(?:.*\n)*?" if line == "..." else ".*".join(map(re.escape, line.split("..."))) + "\n"
        for line in shown.splitlines()
    )
    return bool(re.fullmatch("".join(lines), output))


@pytest.mark.parametrize("name", ["first-zip", "why-a-zip-fails", "image-from-a-download"])
def test_a_tutorial(tmp_path, name):
    (tmp_path / "examples").symlink_to(ROOT / "examples")
    folder, commands = tmp_path, list(steps(ROOT / f"docs/tutorials/{name}.md"))
    assert len(commands) > 5
    for command, shown in commands:
        if command.startswith("cd "):
            folder /= command.removeprefix("cd ")
            continue
        status = int(bool(SHOWS_A_FAILURE.search(shown)))
        env = {"PYTEST_ADDOPTS": ""}
        done = run("bash", "-c", f"{command} 2>&1", cwd=folder, status=status, env=env)
        assert fits(shown, done.text), f"$ {command}\n{done.text}"


def test_other_output_does_not_fit():
    assert fits("...\na ... c\n", "x\ny\na b c\n")
    assert not fits("a ... c\n", "a b c\nmore\n")
    assert not fits("...\nb\na\n", "a\nb\n")
