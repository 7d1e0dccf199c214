import json
import sys

import pytest

from tests.support.commands import needs, run
from tests.support.devices import write_zip
from updater.package.layout import UPDATE_BINARY


# The tutorial takes the system kind through the same steps.
@pytest.mark.parametrize(
    "kind", ["firmware", pytest.param("shell", marks=needs("bwrap", "busybox"))]
)
def test_a_new_package_is_formatted_and_passes_its_own_tests(tmp_path, kind):
    folder = tmp_path / 'my "$(mod)`\\'
    run("edify", "new", folder, "--kind", kind)
    run("edify", "fmt", "--check", folder)
    run(sys.executable, "-m", "pytest", "-q", cwd=folder, env={"PYTEST_ADDOPTS": ""})
    packed = json.loads(run("ota", "pack", ".", "-o", "a.zip", "--json", cwd=folder).stdout)
    assert {name.partition("/")[0] for name in packed["entries"]} - {"system"} <= {"META-INF", kind}
    workflow = (folder / ".github/workflows/check.yml").read_text()
    assert ("bubblewrap" in workflow) == (kind == "shell")


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / ".git").mkdir()
    run("edify", "new", tmp_path)
    (tmp_path / "edify.toml").write_text("mine")
    assert "not empty" in run("edify", "new", tmp_path, status=1).text
    assert (tmp_path / "edify.toml").read_text() == "mine"


def test_the_updater_can_come_from_a_rom(tmp_path):
    rom = write_zip(tmp_path / "rom.zip", "a", updater=b"\x7fELF of the ROM")
    run("edify", "new", tmp_path / "mod", "--binary", rom)
    assert (tmp_path / "mod" / UPDATE_BINARY).read_bytes() == b"\x7fELF of the ROM"
