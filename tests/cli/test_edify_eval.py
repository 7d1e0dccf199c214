import pytest

from tests.support.commands import run


def test_output_and_value_are_exact_bytes():
    assert run("edify", "eval", "-e", r'stdout("\x1b"); "\xff" + b').stdout == b"\x1b\xffb\n"


def test_an_abort_has_status_7_and_keeps_earlier_output(tmp_path):
    (tmp_path / "script").write_bytes(b"stdout(first);\nassert(concat(a) == b);\n")
    done = run("edify", "eval", tmp_path / "script", status=7)
    assert done.stdout == b"first"
    assert b"assert failed: concat(a) == b" in done.stderr
    assert b"script:2:8" in done.stderr
    assert b'concat(a) is "a", expected "b"' in done.stderr


@pytest.mark.parametrize(("source", "words"), [(b"a;\r\n", "CRLF"), (b"mount()", "edify run")])
def test_a_script_that_does_not_parse_has_status_6(source, words):
    assert words in run("edify", "eval", "-", input=source, status=6).text


def test_a_dropped_tail_is_warned_of():
    done = run("edify", "eval", "-e", 'a; "b')
    assert done.stdout == b"a\n"
    assert b"never closed" in done.stderr


@pytest.mark.parametrize("arguments", [[], ["-", "-e", "a"], ["no-such-file"]])
def test_wrong_usage(arguments):
    run("edify", "eval", *arguments, status=2)


def test_a_damaged_cache_is_made_again(tmp_path):
    env = {"XDG_CACHE_HOME": tmp_path}
    run("edify", "eval", "-e", "a", env=env)
    [tables] = (tmp_path / "edify-recovery").iterdir()
    half = tables.stat().st_size // 2
    tables.write_bytes(tables.read_bytes()[:half])
    assert run("edify", "eval", "-e", "a + b", env=env).text == "ab\n"
    assert tables.stat().st_size > half
