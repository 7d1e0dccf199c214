"""Following a program to its end. The programs here are the tests' own, and get no package."""

import os
import signal

import pytest

from updater.device.linux import programs
from updater.device.program import Program, ProgramStoppedError


def run(*argv, **options):
    lines = []
    return programs.run(Program(argv, lines.append, **options)), lines


def test_gives_the_status_and_both_streams():
    assert run("/bin/sh", "-c", "pwd; printf two >&2; exit 3") == (3, ["/", "two"])
    assert run("/bin/sh", "-c", "kill -TERM $$") == (-signal.SIGTERM, [])


def test_does_not_wait_for_what_a_program_leaves_behind():
    status, (left_behind,) = run("/bin/sh", "-c", "sleep 600 & echo $!")
    os.kill(int(left_behind), signal.SIGKILL)
    assert status == 0


def test_stops_a_program_at_its_time_limit():
    with pytest.raises(ProgramStoppedError, match="--program-time-limit"):
        run("/bin/sh", "-c", "exec sleep 600 >&- 2>&-", time_limit=0.1)


def test_says_why_a_program_cannot_start(tmp_path):
    script = tmp_path / "script"
    assert run(str(script)) == (127, [f"Can't run {script}: No such file or directory"])

    script.write_text("#!/no/such/sh\n")
    assert run(str(script)) == (126, [f"Can't run {script}: Permission denied"])

    script.chmod(0o755)
    causes = []
    assert run(str(script), on_start_failure=causes.append) == (127, [])
    assert "#!/no/such/sh" in causes[0]
