"""The benchmark's inputs, made from this machine's files and kept for the next run.

Ten times the size is the same image, or the same files, ten times over. That way xz and bsdiff
see each piece once. Each input is made under a temporary name, so an interrupted run leaves
none half made.
"""

import os
import random
import shutil
import subprocess
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from itertools import islice
from pathlib import Path
from unittest import mock

from keys.generate import generate_key
from keys.signing import SigningKey
from otatools.build import brotli_stream, image_files, operations, transfer_list
from otatools.build.build import build_package
from otatools.build.image import Image
from otatools.build.job import BuildRequest, PackageType
from tests.support.firmware import super_table
from updater.base.sizes import MIB
from updater.base.source import FileSource

IMAGE_SIZE = 512 * MIB
FILE_COUNT = 5000
PROPERTIES = {"ro.product.device": "demo", "ro.build.date.utc": "1"}

_CONTENT_SIZE = 430 * MIB
_LARGEST_FILE = 8 * MIB
_MOST_OF_A_FOLDER = 100
_BLOCK = 4096
_MOUNT = 'mount("ext4", "EMMC", "/dev/block/by-name/system", "/system");\n'
_SET_METADATA = 'set_metadata("/system/bin/tool{}", "uid", 0, "gid", 2000, "mode", 0755);\n'
_SYMLINK = 'symlink("toybox", "/system/bin/tool{}");\n'
_xz_once, _patch_once = cache(operations.compress_xz), cache(transfer_list.worthwhile_patch)


class Inputs:
    def __init__(self, folder: Path, scale: float = 1) -> None:
        self.folder, self.scale = folder, scale
        self.size = int(IMAGE_SIZE * scale)

    def key(self) -> Path:
        return (
            self._kept("keys", lambda keys: generate_key(_new(keys) / "key"), shared=True) / "key"
        )

    def images(self, build: str = "new") -> Path:
        """A folder with system.img. _BUILDS says how each build differs from the real files."""
        make = {0.1: self._thin_image, 1: self._make_image, 10: self._repeat_image}[self.scale]
        return self._kept(build, lambda folder: make(_new(folder), build))

    def files(self) -> Path:
        """Target files, with SYSTEM/ alone."""

        def make(folder: Path) -> None:
            first = folder / "SYSTEM/0"
            _copy_files(first, islice(_real_files(), FILE_COUNT))
            for number in range(1, int(self.scale)):
                shutil.copytree(first, first.with_name(str(number)), copy_function=os.link)

        return self._kept("files", make)

    def payload(self) -> Path:
        return self._package("ab.zip", PackageType.AB, self.images)

    def incremental_payload(self) -> Path:
        return self._package("incremental-ab.zip", PackageType.AB, self.images, self.images("old"))

    def block(self) -> Path:
        return self._package("block.zip", PackageType.BLOCK, self.images)

    def sparse_super(self) -> Path:
        """The image twice, as system and vendor, made sparse by img2simg."""

        def make(output: Path) -> None:
            raw, names = output.with_suffix(".raw"), ("system", "vendor")
            extents = {name: [(0, MIB + n * self.size, self.size)] for n, name in enumerate(names)}
            with raw.open("wb") as stream:
                stream.write(super_table(extents, {"super": MIB + 2 * self.size}).ljust(MIB, b"\0"))
                for _ in names:
                    with (self.images() / "system.img").open("rb") as image:
                        shutil.copyfileobj(image, stream)
            subprocess.run(["img2simg", raw, output], check=True)
            raw.unlink()

        return self._kept("super.img", make)

    def incremental(self, source: str) -> Path:
        name = f"incremental-{source}.zip"
        return self._package(name, PackageType.BLOCK, self.images, self.images(source))

    def file_based(self) -> Path:
        return self._package("file.zip", PackageType.FILE, self.files)

    def noise(self, kind: PackageType) -> Path:
        """A package of 2 GiB, from random bytes. No time is spent on compressing them."""

        def make(output: Path) -> None:
            image = _new(self.folder / "noise") / "system.img"
            with image.open("wb") as stream:
                stream.writelines(os.urandom(MIB) for _ in range(int(2048 * self.scale)))
            with (
                mock.patch.object(operations, "compress_xz", lambda data, _filters: data),
                mock.patch.object(brotli_stream, "_QUALITY", 2),
            ):
                self._build(output, kind, image.parent)
            shutil.rmtree(image.parent)

        return self._kept(f"noise-{kind}.zip", make)

    def script(self, lines: int) -> Path:
        text = _MOUNT + "".join(map(_SET_METADATA.format, range(lines - 1)))
        return self._kept(f"script-{lines}", lambda path: path.write_text(text))

    def stock_script(self, lines: int) -> Path:
        """Makes a script that succeeds on a stock phone."""
        text = _MOUNT + "".join(map(_SYMLINK.format, range(lines - 1)))
        return self._kept(f"stock-script-{lines}", lambda path: path.write_text(text))

    def _kept(self, name: str, make: Callable[[Path], object], shared: bool = False) -> Path:
        path = self.folder / (name if shared else f"x{self.scale}-{name}")
        if not path.exists():
            print(f"Making {path}", flush=True)
            unfinished = path.with_name(f"{path.name}.part")
            make(unfinished)
            unfinished.rename(path)
        return path

    def _package(
        self, name: str, kind: PackageType, target: Callable[[], Path], source: Path | None = None
    ) -> Path:
        def make(output: Path) -> None:
            with (
                mock.patch.object(operations, "compress_xz", _xz_once),
                mock.patch.object(transfer_list, "worthwhile_patch", _patch_once),
            ):
                self._build(output, kind, target(), source)

        return self._kept(name, make)

    def _build(
        self, output: Path, kind: PackageType, target: Path, source: Path | None = None
    ) -> None:
        request = BuildRequest(target, source, kind, PROPERTIES, PROPERTIES if source else {})
        build_package(request, SigningKey.load(self.key()), output)

    def _make_image(self, folder: Path, build: str) -> None:
        real = self._kept("real", lambda tree: _copy_files(tree, _real_files()), shared=True)
        tree = shutil.copytree(real, folder / "tree")  # /usr may have changed since the last build
        copies = sorted(path for path in tree.rglob("*") if path.is_file())
        change, chosen = _BUILDS[build]
        for path in copies[chosen]:
            path.write_bytes(change(path.read_bytes()))
        mke2fs = shutil.which("mke2fs", path=f"{os.environ['PATH']}:/usr/sbin:/sbin") or "mke2fs"
        options = f"-q -t ext4 -b {_BLOCK} -O ^has_journal -m 0 -d".split()
        size = f"{IMAGE_SIZE // MIB}M"
        subprocess.run([mke2fs, *options, tree, folder / "system.img", size], check=True)
        shutil.rmtree(tree)

    def _thin_image(self, folder: Path, build: str) -> None:
        with (Inputs(self.folder).images(build) / "system.img").open("rb") as image:
            pieces = iter(lambda: image.read(MIB), b"")
            (folder / "system.img").write_bytes(b"".join(islice(pieces, 5, None, 10)))

    def _repeat_image(self, folder: Path, build: str) -> None:
        image = Inputs(self.folder).images(build) / "system.img"
        with FileSource.open(image) as source:
            files = image_files.block_map(Image("system.img", source))
        with (folder / "system.img").open("wb") as out, (folder / "system.map").open("w") as lines:
            for number in range(int(self.scale)):
                shift = out.tell() // _BLOCK
                for path, ranges in files.items():
                    runs = (f"{start + shift}-{end + shift - 1}" for start, end in ranges)
                    print(f"/{number}{path}", *runs, file=lines)
                out.write(image.read_bytes())


def _new(folder: Path) -> Path:
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    return folder


def _real_files() -> Iterator[Path]:
    """Enough to fill an image, from the folders of /usr in a shuffled order."""
    folders = sorted((folder, sorted(names)) for folder, _, names in os.walk("/usr"))
    random.Random(0).shuffle(folders)
    room = _CONTENT_SIZE
    for folder, names in folders:
        for path in (Path(folder, name) for name in names[:_MOST_OF_A_FOLDER]):
            if path.is_symlink() or not path.is_file() or not os.access(path, os.R_OK):
                continue
            if (size := path.stat().st_size) <= _LARGEST_FILE:
                room -= -(-size // _BLOCK) * _BLOCK
                if room < 0:
                    return
                yield path


def _copy_files(tree: Path, paths: Iterable[Path]) -> None:
    _new(tree)
    for path in paths:
        copy = tree / path.relative_to("/usr")
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(path, copy)


def _edited(data: bytes) -> bytes:
    """With a few bytes inserted every 16 KiB."""
    return b"".join(b"edited" + data[at : at + 16384] for at in range(0, len(data), 16384))


def _halved(data: bytes) -> bytes:
    return data[: len(data) // 2]


def _half_recased(data: bytes) -> bytes:
    return _halved(data) + data[len(data) // 2 :].swapcase()


def _half_blanked(data: bytes) -> bytes:
    return _halved(data).ljust(len(data))


# The change that makes each build, and the files that get it. Incrementals lead to "new".
_BUILDS = {
    "new": (_edited, slice(0, None, 8)),
    "old": (_half_recased, slice(1, None, 32)),
    "blanked": (_half_blanked, slice(1, None, 32)),  # holes are filled, so many files move
    "halved": (_halved, slice(1, None, 32)),  # nearly all files move
}
