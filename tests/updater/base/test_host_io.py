from updater.base import host_io
from updater.base.sizes import MIB


def test_a_host_that_cannot_punch_holes_writes_zeros(tmp_path, monkeypatch):
    monkeypatch.setattr(host_io, "_libc_function", lambda *_: None)
    (tmp_path / "file").write_bytes(b"x" * 3 * MIB)
    with (tmp_path / "file").open("r+b") as file:
        host_io.punch_hole(file.fileno(), 1, 3 * MIB - 2)
        read = host_io.read_at(file.fileno(), 0, 3 * MIB + 2)
    assert read == b"x" + bytes(3 * MIB - 2) + b"x\0\0"
