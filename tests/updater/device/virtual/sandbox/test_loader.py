import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.commands import needs
from tests.support.programs import needs_sandbox, shell
from updater.device.program import CannotRunProgramError, Program

pytestmark = needs_sandbox


def test_a_dynamic_program_cannot_run_without_its_linker(device):
    device.files.write("/tmp/tool", [Path(shutil.which("bwrap")).read_bytes()], 0o755)
    with pytest.raises(CannotRunProgramError, match="/tmp/tool is linked dynamically"):
        shell(device, "/tmp/tool")


@needs("ldd")
def test_a_dynamic_program_runs_with_the_devices_libraries(device):
    program = shutil.which("bwrap")
    listing = subprocess.run(["ldd", program], capture_output=True, text=True, check=True).stdout
    libraries = re.findall(r"/\S+", listing)
    for path in program, *libraries:
        device.files.make_directories(str(Path(path).parent))
        device.files.write(path, [Path(path).read_bytes()], 0o755)
    folders = ":".join(str(Path(path).parent) for path in libraries)
    assert "bubblewrap" in shell(device, f"LD_LIBRARY_PATH={folders} {program} --version")[0]


def test_a_script_started_by_a_script_says_why_it_is_not_found(device):
    device.files.write("/tmp/inner", [b"#!/sbin/sh\r\n"], 0o755)
    assert "/tmp/inner has CRLF line ends" in "".join(shell(device, "/tmp/inner", status=127))


def test_a_very_deep_folder_is_refused(device):
    deep = "/tmp" + "/d" * 1200
    device.files.make_directories(deep)
    assert "too long" in shell(device, f"cd {deep}", status=2)[0]


@settings(max_examples=30)
@given(st.sampled_from([b"", b"#!", b"#!/", b"\x7fELF", b"\x7fELF\x02"]), st.binary(max_size=80))
def test_a_damaged_program_is_refused_with_a_cause(device, start, rest):
    device.files.write("/tmp/x", [start, rest], 0o755)
    causes = []
    try:
        status = device.run_program(Program(["/tmp/x"], causes.append))
    except CannotRunProgramError as refusal:
        status, causes = 126, [str(refusal)]
    assert status in (126, 127)
    assert causes[0].startswith("/tmp/x ")
