"""Firmware as vendors pack it. The layers are made by the outside tools that they use."""

import hashlib
import json
import struct
from itertools import accumulate
from pathlib import Path

from otatools.contents.extract import Extraction
from otatools.contents.opening import Request, open_contents
from recovery.cli.progress import progress_bar
from tests.support.commands import run

MIB = 1 << 20
_SLOT_SIZE = 65536


def tree(folder, files):
    for name, data in files.items():
        path = Path(folder, name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data.encode() if isinstance(data, str) else data)
    return Path(folder)


def images(folder):
    return {path.name.removesuffix(".img"): path.read_bytes() for path in Path(folder).glob("*")}


def extract(*arguments, status=0):
    """Returns the JSON report, with the images themselves in `made` and the reasons in `why`."""
    report = json.loads(run("ota", "extract", *arguments, "--json", status=status).stdout)
    report["made"] = {one["name"]: Path(one["path"]).read_bytes() for one in report["images"]}
    report["why"] = {one["name"]: one["reason"] for one in report["left_out"]}
    return report


def extracted(data, name, folder):
    """Saves a download and gives its images, in this process, for tests that try many."""
    with open_contents(str(tree(folder, {name: data}) / name), Request()) as opened:
        extraction = Extraction(opened.contents, folder / "out", None, ())
        return [image.path.read_bytes() for image in extraction.run(progress_bar)]


def _scratch():
    return Path.cwd() / f"scratch{len(list(Path.cwd().glob('scratch*')))}"


def zipped(files, *options):
    folder = tree(_scratch(), files)
    run("zip", "-q", *options, "packed.zip", *files, cwd=folder)
    return (folder / "packed.zip").read_bytes()


def tarred(files, *options):
    return run("tar", "-c", *options, *files, cwd=tree(_scratch(), files)).stdout


def odin(name, files):
    """Samsung's tar.md5, of lz4 files."""
    packed = {f"{file}.lz4": piped(data, "lz4", "-B6") for file, data in files.items()}
    tar = tarred(packed, "-H", "ustar")
    tar += f"Show the build information\noriginal_tar_file_size:{len(tar)}\n".encode()
    return tar + f"{hashlib.md5(tar).hexdigest()}  {name}\n".encode()


def piped(data, *command):
    return run(*command, input=data).stdout


def sparse(raw):
    folder = tree(_scratch(), {"raw": raw})
    run("img2simg", "raw", "sparse", cwd=folder)
    return (folder / "sparse").read_bytes()


def sparse_pieces(raw, most):
    folder = tree(_scratch(), {"sparse": sparse(raw)})
    run("simg2simg", "sparse", "piece", most, cwd=folder)
    count = len(list(folder.glob("piece.*")))
    return [(folder / f"piece.{number}").read_bytes() for number in range(count)]


def super_table(partitions, disks):
    """The start of a super as lpmake writes it, without the project's own encoder.

    `partitions` has a list of (disk, offset, length) by name, and `disks` a size by name.
    """
    firsts = accumulate(map(len, partitions.values()), initial=0)
    rows = [
        [
            struct.pack("<36s4I", name.encode(), 1, first, len(extents), 0)
            for (name, extents), first in zip(partitions.items(), firsts, strict=False)
        ],
        [
            struct.pack("<QIQI", length // 512, 0, offset // 512, disk)
            for extents in partitions.values()
            for disk, offset, length in extents
        ],
        [struct.pack("<36sIQ", b"default", 0, 0)],
        [struct.pack("<QIIQ36sI", 2048, MIB, 0, size, n.encode(), 0) for n, size in disks.items()],
    ]
    tables = descriptors = b""
    for table, row_size in zip(rows, (52, 24, 48, 64), strict=True):
        descriptors += struct.pack("<3I", len(tables), len(table), row_size)
        tables += b"".join(table)

    def sealed(before, after):
        return before + hashlib.sha256(before + bytes(32) + after).digest() + after

    geometry = sealed(b"gDla" + struct.pack("<I", 52), struct.pack("<3I", _SLOT_SIZE, 2, 4096))
    rest = struct.pack("<I", len(tables)) + hashlib.sha256(tables).digest() + descriptors
    slot = sealed(b"0PLA" + struct.pack("<HHI", 10, 0, 128), rest) + tables
    return bytes(4096) + geometry.ljust(4096, b"\0") * 2 + slot.ljust(_SLOT_SIZE, b"\0") * 4


def super_image(partitions):
    """Each partition starts at a whole MiB, and one more is left free at the end."""
    body, extents = b"", {}
    for name, data in partitions.items():
        extents[name] = [(0, MIB + len(body), len(data))] if data else []
        body += data + bytes(-len(data) % MIB)
    table = super_table(extents, {"super": len(body) + 2 * MIB})
    return table.ljust(MIB, b"\0") + body + bytes(MIB)
