import pytest
from click.testing import CliRunner

from otatools.cli import main
from recovery import __version__
from tests.support.commands import run

GROUPS = main.recovery, main.edify, main.ota
SUBCOMMANDS = [(group, name) for group in GROUPS for name in group.list_commands(None)]
PROGRAMS = "recovery", "edify", "ota", "update-binary", "update_engine", "update_engine_client"


@pytest.mark.parametrize("program", PROGRAMS)
def test_every_program_has_help_and_a_version(program):
    assert f"Usage: {program}" in run(program, "--help").text
    assert run(program, "--version").text == f"edify-recovery {__version__}\n"


@pytest.mark.parametrize(("group", "name"), SUBCOMMANDS, ids=lambda x: getattr(x, "name", x))
def test_every_subcommand_has_help_and_a_version(group, name):
    assert f"Usage: {group.name} {name}" in CliRunner().invoke(group, [name, "--help"]).output
    assert __version__ in CliRunner().invoke(group, [name, "--version"]).output
