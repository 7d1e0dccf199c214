"""Running the installed commands, and system tools, as a user would."""

import os
import shutil
import subprocess
import sysconfig

import pytest

SEARCH_PATH = os.pathsep.join(
    [sysconfig.get_path("scripts"), os.environ.get("PATH", ""), "/usr/sbin", "/sbin"]
)
_NOT_INHERITED = "RECOVERY_DEVICE", "COLUMNS", "LINES"  # the last two would outrank a pty's size


def environment(**extra):
    inherited = {key: value for key, value in os.environ.items() if key not in _NOT_INHERITED}
    return {**inherited, "PATH": SEARCH_PATH, **{key: str(value) for key, value in extra.items()}}


def run(*argv, status=0, env=None, timeout=180, **options):
    """Runs a command with no terminal. The result's `text` is its stdout and stderr, decoded."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    done = subprocess.run(
        [str(word) for word in argv],
        capture_output=True,
        env=environment(**(env or {})),
        timeout=timeout,
        **options,
    )
    done.text = (done.stdout + done.stderr).decode(errors="replace")
    assert "Traceback (most recent" not in done.text, done.text
    assert status is None or done.returncode == status, f"exit {done.returncode}\n{done.text}"
    return done


def needs(*tools):
    """A mark that skips a test, naming the system tools it lacks."""
    missing = [tool for tool in tools if not shutil.which(tool, path=SEARCH_PATH)]
    return pytest.mark.skipif(bool(missing), reason=f"needs {', '.join(missing)}")
