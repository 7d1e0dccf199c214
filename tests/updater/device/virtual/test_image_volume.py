import contextlib
import errno
import os
import random
import shutil
import struct

import lz4.block
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from tests.support.commands import needs, run
from tests.support.images import (
    MemoryPartition,
    contents,
    damaged,
    ext4_image,
    host_contents,
    mounted,
    sample_tree,
)
from updater.base.sizes import MIB
from updater.device.files import FileType
from updater.errors import MissingToolError
from updater.images.detect import detect_file_system

EROFS = needs("mkfs.erofs", "fsck.erofs")
F2FS = needs("mkfs.f2fs", "sload.f2fs")
EXT4 = needs("mke2fs", "debugfs")
LABEL = "u:object_r:system_file:s0"
EDITS = st.lists(st.tuples(st.integers(0, 10**6), st.integers(0, 255)), min_size=1, max_size=12)


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return sample_tree(tmp_path_factory.mktemp("tree"))


def erofs_image(path, tree, *options):
    run("mkfs.erofs", *options, path, tree)
    return path.read_bytes()


def f2fs_image(path, tree, features=(), options=(), size=40 * MIB):
    path.touch()
    os.truncate(path, size)
    run("mkfs.f2fs", "-q", *features, path)
    run("sload.f2fs", "-f", tree, *options, path, status=None)
    return path.read_bytes()


def labelling(folder):
    (folder / "file_contexts").write_text(f"/.* {LABEL}\n")
    return folder / "file_contexts"


@EROFS
@pytest.mark.parametrize(
    "options",
    [
        [],
        ["-T0", "--all-root"],
        ["-zlz4"],
        ["-zlz4hc", "-C65536", "-Eztailpacking"],
        ["-zlz4", "-Elegacy-compress"],
        ["--chunksize=8192"],
        ["--chunksize=4096", "-Eforce-chunk-indexes"],
    ],
    ids=" ".join,
)
def test_erofs_is_read(tmp_path, tree, options):
    with mounted(MemoryPartition(erofs_image(tmp_path / "i", tree, *options)), "erofs") as files:
        assert contents(files) == host_contents(tree)


@EROFS
@pytest.mark.parametrize("sharing", ["-x2", "-x9999"])
def test_erofs_has_true_owners_and_labels_and_is_read_only(tmp_path, tree, sharing):
    options = "--force-uid=70000", "--force-gid=2000", f"--file-contexts={labelling(tmp_path)}"
    with mounted(MemoryPartition(erofs_image(tmp_path / "i", tree, sharing, *options))) as files:
        info = files.info("/bin/sh")
        assert (info.uid, info.gid, info.mode, info.label) == (70000, 2000, 0o4750, LABEL)
        with pytest.raises(OSError, match=r"Read-only file system.*erofs"):
            files.remove("/bin/sh")


@EROFS
def test_only_compressed_files_need_erofs_utils(tmp_path, tree, monkeypatch):
    partition = MemoryPartition(erofs_image(tmp_path / "i", tree, "-zlz4"))
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with mounted(partition) as files:
        assert files.read_bytes("/build.prop") == b"ro.x=1\n"
        with pytest.raises(MissingToolError, match=r"fsck\.erofs.*erofs-utils"):
            files.open("/etc/deep/er/text")


@F2FS
@pytest.mark.parametrize("features", ["", "extra_attr,inode_crtime", "extra_attr,ro"])
def test_f2fs_is_read(tmp_path, tree, features):
    tree = shutil.copytree(tree, tmp_path / "tree", symlinks=True)
    (tree / "past two direct nodes").write_bytes(random.Random(2).randbytes(13 * MIB))
    options = "-P", "-t", "/", "-s", labelling(tmp_path)
    image = f2fs_image(
        tmp_path / "i", tree, ["-O", features] if features else [], options, 96 * MIB
    )
    with mounted(MemoryPartition(image), "f2fs") as files:
        assert contents(files) == host_contents(tree)
        info = files.info("/bin/sh")
        assert (info.uid, info.gid, info.label) == (os.getuid(), os.getgid(), LABEL)
        with pytest.raises(OSError, match=r"Read-only file system.*f2fs"):
            files.remove("/bin/sh")


@F2FS
@pytest.mark.parametrize(
    ("algorithm", "compress"),
    [(1, lambda data: lz4.block.compress(data, store_size=False)), (2, zstandard.compress)],
)
def test_f2fs_clusters_are_decompressed(tmp_path, algorithm, compress):
    """Debian's sload.f2fs cannot compress, so the first of two clusters is packed here."""
    text = b"a line\n" * 4000
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/compressible").write_bytes(text)
    features = "-O", "extra_attr,compression,ro"
    image = bytearray(f2fs_image(tmp_path / "i", tmp_path / "tree", features))
    inode = image.rindex(b"\x0c\0\0\0compressible") - 88
    addresses = inode + 360 + image[inode + 360]
    (block,) = struct.unpack_from("<I", image, addresses)
    packed = compress(text[:16384])
    struct.pack_into(f"<I20x{len(packed)}s", image, block * 4096, len(packed), packed)
    struct.pack_into("<iIii", image, addresses, -2, block, -1, -1)
    struct.pack_into("<BB", image, inode + 392, algorithm, 2)
    image[inode + 80] |= 4
    with mounted(MemoryPartition(image)) as files:
        assert files.read_bytes("/compressible") == text


@pytest.mark.parametrize(
    ("offset", "magic", "kind", "message"),
    [
        (0, b"\x3a\xff\x26\xed", "sparse", "Android sparse image.*simg2img"),
        (0, b"hsqs", "squashfs", "holds squashfs"),
        (82, b"FAT32", "vfat", "holds vfat"),
        (1024, b"\xe2\xe1\xf5\xe0", "erofs", "holds erofs, not ext4"),
        (1080, b"\x53\xef", "ext4", "cannot be mounted.*damaged"),
        (0, b"garbage", None, "holds no file system"),
    ],
)
def test_a_refusal_says_what_the_partition_holds(offset, magic, kind, message):
    partition = MemoryPartition((bytes(offset) + magic).ljust(8192, b"\0"))
    assert detect_file_system(partition) == kind
    with pytest.raises(OSError, match=message) as caught, mounted(partition, "ext4"):
        pass
    assert caught.value.errno == errno.EINVAL


@EXT4
def test_an_image_that_was_cut_off_is_refused(tmp_path, tree):
    partition = MemoryPartition(ext4_image(tmp_path / "i", tree).read_bytes()[: 4 * MIB])
    with pytest.raises(OSError, match=r"6291456 bytes .* only 4194304"), mounted(partition):
        pass


@EXT4
def test_a_folder_inside_itself_is_damage(tmp_path, tree):
    run("debugfs", "-w", "-R", "ln /etc /etc/deep/loop", ext4_image(tmp_path / "i", tree))
    partition = MemoryPartition((tmp_path / "i").read_bytes())
    with mounted(partition) as files, pytest.raises(OSError, match="in two places, or in itself"):
        contents(files)


@EXT4
def test_a_name_with_a_slash_is_damage(tmp_path, tree):
    image = ext4_image(tmp_path / "i", tree).read_bytes().replace(b"build.prop", b"../../prop")
    with mounted(MemoryPartition(image)) as files, pytest.raises(OSError, match="bad or repeated"):
        files.names("/")


class Watched(MemoryPartition):
    """Notes the bytes that a reader looks at and that are not zero: the ones worth damaging."""

    def _read(self, offset, length):
        data = super()._read(offset, length)
        self.log += [offset + index for index, byte in enumerate(data[:4096]) if byte]
        return data


def read_everything(partition):
    with mounted(partition) as files:
        for path, info in files.walk("/"):
            if info.type is FileType.FILE:
                files.open(path).close()


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda *at: ext4_image(*at, size="1M").read_bytes(), marks=EXT4, id="ext4"),
        pytest.param(erofs_image, marks=EROFS, id="erofs"),
        pytest.param(lambda *at: f2fs_image(*at, ["-O", "ro"]), marks=F2FS, id="f2fs"),
    ],
)
def test_damage_gives_an_os_error_and_nothing_else(tmp_path, make):
    (tmp_path / "tree/folder").mkdir(parents=True)
    (tmp_path / "tree/folder/file").write_bytes(b"x" + bytes(9000) + b"y")
    (tmp_path / "tree/link").symlink_to("folder")
    partition = Watched(make(tmp_path / "i", tmp_path / "tree"))
    read_everything(partition)
    places = sorted(set(partition.log))
    partition = MemoryPartition(partition.data)

    @given(EDITS)
    def check(edits):
        with damaged(partition, places, edits), contextlib.suppress(OSError):
            read_everything(partition)

    check()
