"""Small files that ask for a great deal, and running a command under a cap on memory and time."""

import bz2
import resource
import struct
import zlib

from tests.support.commands import run
from tests.support.devices import write_zip
from updater.base.sizes import GIB, MIB

_LOCAL, _CENTRAL = struct.Struct("<4s5H3I2H"), struct.Struct("<4s6H3I5H2I")
_END = struct.Struct("<4s4H2IH")
_DEFLATED = 8


def caps(memory=GIB, seconds=20):
    """For `preexec_fn`. Passing the time limit kills the process, which no test expects."""

    def apply():
        resource.setrlimit(resource.RLIMIT_AS, (memory, memory))
        resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))

    return apply


def capped(*argv, status=1, memory=GIB):
    """What the command prints."""
    # Each thread of these libraries reserves address space, and there is one for each core.
    threads = {"OPENBLAS_NUM_THREADS": 1, "MALLOC_ARENA_MAX": 1}
    text = run(*argv, status=status, env=threads, preexec_fn=caps(memory)).text
    assert "MemoryError" not in text
    assert "RecursionError" not in text
    return text


def bomb(path, script, mebibytes, declared=None, name="bomb", entries=()):
    """A zip with an entry of that many MiB of zeros, made without compressing them all."""
    packer, zeros, crc = zlib.compressobj(9, wbits=-15), bytes(MIB), 0
    data = (packer.compress(zeros) + packer.flush(zlib.Z_FULL_FLUSH)) * mebibytes + packer.flush()
    for _ in range(min(mebibytes, 512)):  # a larger one is never read to its end
        crc = zlib.crc32(zeros, crc)
    fields = 20, 0, _DEFLATED, 0, 33, crc, len(data), declared or mebibytes * MIB, len(name), 0
    old = write_zip(path, script, entries).read_bytes()
    *_, count, _, start, _ = _END.unpack(old[-_END.size :])
    body = old[:start] + _LOCAL.pack(b"PK\3\4", *fields) + name.encode() + data
    record = _CENTRAL.pack(b"PK\1\2", 20, *fields, 0, 0, 0, 0, start) + name.encode()
    directory = old[start : -_END.size] + record
    end = _END.pack(b"PK\5\6", 0, 0, count + 1, count + 1, len(directory), len(body), 0)
    path.write_bytes(body + directory + end)
    return path


def claiming_entries(path, count):
    """A zip64 file whose directory has room for that many records, and is all zeros."""
    old = write_zip(path, "a").read_bytes()
    start, size = _END.unpack(old[-_END.size :])[-2], count * _CENTRAL.size
    with path.open("r+b") as file:
        file.seek(start + size)
        file.write(
            struct.pack("<4sQ2H2I4Q", b"PK\6\6", 44, 45, 45, 0, 0, count, count, size, start)
        )
        file.write(struct.pack("<4sIQI", b"PK\6\7", 0, start + size, 1))
        file.write(_END.pack(b"PK\5\6", 0, 0, 0xFFFF, 0xFFFF, 2**32 - 1, 2**32 - 1, 0))
    return path


def boastful_bsdiff(size):
    """A patch of about 100 bytes that says it makes `size`."""
    control, nothing = bz2.compress(struct.pack("<3Q", 0, size, 0)), bz2.compress(b"")
    header = struct.pack("<8s3Q", b"BSDIFF40", len(control), len(nothing), size)
    return header + control + nothing + nothing
