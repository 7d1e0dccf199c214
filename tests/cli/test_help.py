import json
import os
import subprocess
from collections import defaultdict

import click
import pytest
from click.testing import CliRunner

from otatools.cli import main
from recovery import __version__
from tests.support.commands import environment, run
from tests.support.firmware import images
from tests.support.signing import plain_zip

GROUPS = main.recovery, main.edify, main.ota
SUBCOMMANDS = [(group, name) for group in GROUPS for name in group.list_commands(None)]
PROGRAMS = "recovery", "edify", "ota", "update-binary", "update_engine", "update_engine_client"


@pytest.mark.parametrize("program", PROGRAMS)
def test_every_program_has_help_and_a_version(program):
    assert f"Usage: {program}" in run(program, "-h").text
    assert run(program, "--version").text == f"edify-recovery {__version__}\n"


@pytest.mark.parametrize(("group", "name"), SUBCOMMANDS, ids=lambda x: getattr(x, "name", x))
def test_every_subcommand_has_help_and_a_version(group, name):
    for flag in "-h", "--help":
        assert f"Usage: {group.name} {name}" in CliRunner().invoke(group, [name, flag]).stdout
    assert __version__ in CliRunner().invoke(group, [name, "--version"]).output


def test_an_option_has_the_same_letter_on_every_command():
    letters = defaultdict(set)
    for group, name in SUBCOMMANDS:
        for option in group.get_command(None, name).params:
            if isinstance(option, click.Option):
                long = next(word for word in option.opts if word.startswith("--"))
                letters[long].add(option.opts[0] if option.opts[0] != long else None)
    letters["--wipe_data"].remove("-w")  # Android's, for `ota build`
    assert {long: found for long, found in letters.items() if len(found) > 1} == {}


def test_an_option_may_be_spelt_with_either_dash(tmp_path):
    run("recovery", "init", tmp_path / "dev", "--virtual_ab")
    assert "--replay" in run("ota", "rehearse", "--wipe-data", "--keep=x", status=2).text


@pytest.mark.parametrize(("group", "name"), SUBCOMMANDS, ids=lambda x: getattr(x, "name", x))
def test_wrong_usage_is_json_where_that_was_asked_for(group, name):
    done = CliRunner().invoke(group, [name, "--version=1", "--json"])
    assert (done.exit_code, json.loads(done.stdout)["success"]) == (2, False)
    assert "--version" in json.loads(done.stdout)["error"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("edify check . --json --format github", "contradicts"),
        ("edify check . --config junk --no-config", "contradicts"),
        ("edify new mod --kind shell --binary junk", "drop --binary"),
        ("ota keygen keys/", "give the key a name"),
        ("ota inspect junk -H Range:0-1", "is set for each request"),
        ("ota sign junk -k k -o out --payload --replace a=junk --replace a=junk", "given twice"),
        ("ota build . out -o out -k k", "Name the output once"),
        ("ota build . out", "or --no_signing"),
        ("ota build . out --block --type ab", "contradicts"),
        ("ota build . out --partial ,", "needs the names"),
        ("ota build . out --force_minor_version 8", "needs -i"),
        ("ota build . out --no_signing --verify", "needs a signature"),
        ("recovery init out --phone all", "one phone"),
        ("recovery init out --source junk", "goes with --like"),
        (
            "recovery mkramdisk --fstab junk -k junk -o out --arch arm64 --format boot "
            "--kernel junk --kernel-package linux",
            "takes the place",
        ),
    ],
)
def test_options_that_do_not_go_together_are_wrong_usage(in_scratch, tmp_path, words, cause):
    (tmp_path / "junk").write_text("junk")
    group, *arguments = words.split()
    done = CliRunner().invoke(getattr(main, group), arguments)
    assert (done.exit_code, cause in done.output) == (2, True), done.output
    assert [path.name for path in tmp_path.iterdir()] == ["junk"]


@pytest.mark.parametrize(
    "words",
    [
        "recovery status -d . --json",
        "recovery ls -d . --json /",
        "recovery slot -d . --json",
        "recovery install -d . --ui json junk",
        "recovery boot -d . --json",
        "recovery mkramdisk --fstab junk --key junk -o out --json",
        "edify run -d . --json junk",
        "ota keygen junk/key --json",
        "ota sign junk -k none -o out --json",
        "ota verify junk -k junk --json",
        "ota inspect junk --json",
        "ota extract junk --json",
        "ota build junk -o out -k none --json",
        "ota target-files . out --json",
        "ota rehearse -d . junk --json",
        "update_engine_client -d . --status -json",
    ],
)
def test_a_failure_is_one_json_object(tmp_path, words):
    (tmp_path / "junk").write_text("junk")
    done = run(*words.split(), cwd=tmp_path, status=1)
    report = json.loads(done.stdout)
    assert (report.get("error") or report["message"]) in done.stderr.decode()


@pytest.mark.parametrize(
    "words",
    [
        "recovery mkramdisk --fstab junk -k junk -o junk",
        "ota build . junk -k KEY --password-file junk",
    ],
)
def test_an_input_is_never_the_output(in_scratch, tmp_path, release_key, words):
    (tmp_path / "junk").write_text("junk")
    group, *arguments = words.replace("KEY", str(release_key)).split()
    assert "would be overwritten" in CliRunner().invoke(getattr(main, group), arguments).output


@pytest.mark.parametrize("words", ["ota extract a.zip -o loop", "edify new loop"])
def test_a_loop_of_symlinks_is_a_failure_like_any_other(tmp_path, words):
    (tmp_path / "a.zip").write_bytes(plain_zip({"boot.img": b"boot"}))
    (tmp_path / "loop").symlink_to("loop")
    done = run(*words.split(), "--json", cwd=tmp_path, status=1)
    assert "loop" in json.loads(done.stdout)["error"]


def test_commands_that_make_files_name_them_in_json(in_scratch):
    made = json.loads(CliRunner().invoke(main.edify, ["new", "mod", "--json"]).stdout)
    assert "edify.toml" in made["files"]
    done = CliRunner().invoke(main.ota, ["target-files", "mod", "a.zip", "--json"])
    assert json.loads(done.stdout) == {"output": "a.zip", "folders": ["META", "SYSTEM"]}


def test_a_closed_pipe_ends_a_command_quietly_with_its_work_done(tmp_path):
    (tmp_path / "a.zip").write_bytes(plain_zip({"boot.img": b"boot", "dtbo.img": b"dtbo"}))
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        for words in "ota inspect a.zip --json", "ota extract a.zip -o out":
            done = subprocess.run(
                words.split(), cwd=tmp_path, env=environment(), stdout=pipe, stderr=subprocess.PIPE
            )
            assert (done.returncode, done.stderr) == (1, b"")
    assert images(tmp_path / "out") == {"boot": b"boot", "dtbo": b"dtbo"}


@pytest.mark.parametrize("group", ["edify", "ota", "recovery"])
def test_bash_completes_options(group):
    name = {"edify": "run", "ota": "extract", "recovery": "init"}[group]
    asked = {"COMP_WORDS": f"{group} {name} --sou", "COMP_CWORD": 2}
    done = run(group, env={f"_{group.upper()}_COMPLETE": "bash_complete", **asked})
    assert done.text == "plain,--source\n"


def test_a_misspelt_command_gets_the_nearest():
    assert "Did you mean 'check'?" in run("edify", "chek", status=2).text
