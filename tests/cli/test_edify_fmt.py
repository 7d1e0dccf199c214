import pytest

from tests.support.commands import needs, run

MESSY, TIDY = b"a( 1 );b();\r\nc()", b"a(1);\nb();\nc()\n"


@pytest.fixture
def script(tmp_path):
    path = tmp_path / "META-INF/com/google/android/updater-script"
    path.parent.mkdir(parents=True)
    path.write_bytes(MESSY)
    return path


def test_a_folder_is_formatted_in_place(tmp_path, script):
    script.chmod(0o750)
    (tmp_path / "notes.txt").write_bytes(MESSY)
    assert "CRLF" in run("edify", "fmt", tmp_path).text
    assert (script.read_bytes(), script.stat().st_mode & 0o777) == (TIDY, 0o750)
    assert (tmp_path / "notes.txt").read_bytes() == MESSY
    assert run("edify", "fmt", "--check", tmp_path).text == ""


def test_check_writes_nothing(script):
    assert f"would reformat {script}" in run("edify", "fmt", "--check", script, status=1).text
    assert script.read_bytes() == MESSY


@needs("patch")
def test_the_diff_applies(script):
    diff = run("edify", "fmt", "--diff", script).stdout
    assert script.read_bytes() == MESSY
    run("patch", "--binary", script, input=diff)
    assert script.read_bytes() == TIDY


def test_standard_input_goes_to_standard_output():
    assert run("edify", "fmt", input=MESSY.decode().encode("utf-16")).stdout == TIDY


def test_a_broken_script_is_left_alone_and_the_others_are_formatted(tmp_path, script):
    broken = tmp_path / "broken.edify"
    broken.write_bytes(b'a( ); "b;\nc();\n')
    assert "never closed" in run("edify", "fmt", broken, script, status=1).text
    assert (broken.read_bytes(), script.read_bytes()) == (b'a( ); "b;\nc();\n', TIDY)


def test_a_zip_is_refused_with_the_next_step(tmp_path):
    (tmp_path / "update.zip").write_bytes(b"PK\3\4\x14\0\0\0")
    assert "unzip" in run("edify", "fmt", tmp_path / "update.zip", status=1).text


def test_a_folder_with_no_script_is_an_error(tmp_path):
    assert "no updater-script" in run("edify", "fmt", tmp_path, status=1).text
