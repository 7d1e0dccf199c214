import os
import sys

import pytest

from tests.support.commands import run
from updater.base.atomic_output import atomic_output


def test_the_file_appears_only_at_the_end(tmp_path):
    target = tmp_path / ("n" * 255)
    with atomic_output(target) as stream:
        stream.write(b"new")
        assert not target.exists()
    assert list(tmp_path.iterdir()) == [target]
    assert target.read_bytes() == b"new"


def test_an_interruption_keeps_the_old_file(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(tmp_path / "out"):
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_symlink_stays(tmp_path):
    (tmp_path / "link").symlink_to("real")
    with atomic_output(tmp_path / "link") as stream:
        stream.write(b"new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "real").read_bytes() == b"new"


@pytest.mark.parametrize("name", ["pipe", ".", "missing/out"])
def test_an_impossible_output_is_refused_by_its_own_name(tmp_path, name):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match=r"regular|No such") as caught, atomic_output(tmp_path / name):
        pass
    assert str(caught.value.filename) == str(tmp_path / name)


def test_what_a_killed_writer_left_goes_and_what_a_live_one_holds_stays(tmp_path):
    start = "import os, sys; from updater.base.atomic_output import *\n"
    killed = "with atomic_output('killed'), scratch_folder(Path()): os._exit(0)"
    (tmp_path / ".someone-elses.part").touch()
    with atomic_output(tmp_path / "live"):
        run(sys.executable, "-c", start + killed, cwd=tmp_path)
        assert len(os.listdir(tmp_path)) == 4
        run(sys.executable, "-c", start + "with atomic_output('next'): pass", cwd=tmp_path)
    assert sorted(os.listdir(tmp_path)) == [".someone-elses.part", "live", "next"]
