import os

import pytest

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
