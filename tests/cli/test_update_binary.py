import os
import sys

import pytest

from tests.support.commands import run


def update_binary(phone, package, api=3, *extra, status=0):
    """Returns the lines of the pipe, and stderr."""
    read_end, write_end = os.pipe()
    options = {"env": {"RECOVERY_DEVICE": phone.folder}, "pass_fds": [write_end]}
    done = run("update-binary", api, write_end, package, *extra, status=status, **options)
    os.close(write_end)
    with open(read_end) as pipe:
        return pipe.read().splitlines(), done.text


@pytest.mark.parametrize(("api", "extra"), [(1, []), (2, []), (3, ["retry"])])
def test_speaks_only_androids_commands(phone, api, extra):
    script = """ui_print("a"); show_progress(0.5, 10); set_progress(1); wipe_cache();
        enable_reboot(); package_extract_file("none", "/tmp/x");"""
    lines, stderr = update_binary(phone, phone.zip(script), api, *extra)
    assert lines == [
        "ui_print a",
        "progress 0.500000 10",
        "set_progress 1.000000",
        "wipe_cache",
        "enable_reboot",
    ]
    assert "has no entry none" in stderr


def test_it_runs_as_a_module_too():
    done = run(sys.executable, "-m", "recovery.cli.update_binary", status=2)
    assert "Usage: update-binary" in done.text


def test_an_abort_is_status_7_with_its_code(phone):
    lines, stderr = update_binary(phone, phone.zip('abort("E30: no")'), status=7)
    assert lines == ["ui_print E30: no", "log error: 30"]
    assert "updater-script:1:1" in stderr


@pytest.mark.parametrize(("script", "status"), [("(", 6), ("nothing()", 6), (None, 4)])
def test_other_statuses(phone, script, status):
    assert update_binary(phone, phone.zip(script), status=status)[1]


def test_a_file_that_is_no_zip(phone):
    assert "failed to open package" in update_binary(phone, __file__, status=3)[1]


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ([], "number of arguments"),
        ([4, 1, "a.zip"], "expected 1, 2, or 3"),
        ([3, 99, "a.zip"], "not a descriptor"),
        ([3, 1, "a.zip", "again"], "unexpected argument"),
    ],
)
def test_wrong_usage(arguments, complaint):
    assert complaint in run("update-binary", *arguments, status=2).text
