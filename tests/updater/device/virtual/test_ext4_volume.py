import errno
import random
import re
import shutil
from contextlib import closing

import pytest

from tests.support.commands import needs, run
from tests.support.images import (
    MemoryPartition,
    check_ext4,
    contents,
    ext4_image,
    host_contents,
    mounted,
    sample_tree,
)
from updater.device.files import Attributes, FileType
from updater.device.virtual.image_volume import tune_image
from updater.device.virtual.store import Store
from updater.errors import MissingToolError
from updater.images.ext4.debugfs import Debugfs
from updater.images.host_tools import ScratchImage

pytestmark = needs("mke2fs", "debugfs", "e2fsck", "tune2fs")

FLAVOURS = {
    "ext4": [],
    "android": ["-O", "^metadata_csum,^64bit,^flex_bg,uninit_bg"],
    "ext2": ["-b", "1024", "-I", "128", "-O", "none,filetype"],
    "inline": ["-O", "inline_data"],
    "meta_bg": ["-b", "1024", "-g", "256", "-O", "meta_bg,^resize_inode"],
    "quota": ["-O", "quota"],
}
LABEL = "u:object_r:system_file:s0"
AWKWARD_NAMES = [
    'say "hi"', "two\nlines", "cr\r", "<2>", "-f", "#x", "!touch pwned", "$(x) `y`", "back\\",
    '"\nrm build.prop\n"', " ", "é\udcff", '"' * 255,
]  # fmt: skip


@pytest.fixture(scope="module")
def tree(tmp_path_factory):
    return sample_tree(tmp_path_factory.mktemp("tree"))


@pytest.fixture
def image(tmp_path):
    return tmp_path / "system.img"


@pytest.fixture
def partition(image, tree):
    return MemoryPartition(ext4_image(image, tree).read_bytes())


@pytest.fixture(params=FLAVOURS)
def any_partition(request, image, tree):
    ext4_image(image, tree, *FLAVOURS[request.param])
    run("e2fsck", "-fyD", image, status=None)  # indexes the large folder
    return MemoryPartition(image.read_bytes())


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path, durable=False)


def everything(files):
    return dict(files.walk("/")), contents(files)


def test_reads_what_mke2fs_stored_and_writes_nothing(any_partition, tree):
    with mounted(any_partition, "ext4") as files:
        found = contents(files)
    del found["/lost+found"]
    assert found == host_contents(tree)
    assert any_partition.log == []


def test_reads_owners_labels_and_capabilities(image, tree):
    capability = bytes.fromhex("01000002 c0000000 00000000 10000000 00000000")
    script = (
        f"sif bin/sh uid 100000\nsif bin/sh gid 2000\nea_set bin/sh security.selinux {LABEL}\n"
        "ea_set -f capability bin/sh security.capability\n"
    )
    (image.parent / "capability").write_bytes(capability)
    run("debugfs", "-w", ext4_image(image, tree), input=script.encode(), cwd=image.parent)
    with mounted(MemoryPartition(image.read_bytes())) as files:
        info = files.info("/bin/sh")
    assert (info.uid, info.gid, info.label) == (100000, 2000, LABEL)
    assert info.capabilities == 0x10_0000_00C0


def test_changes_survive_and_the_image_stays_sound(any_partition, image):
    with mounted(any_partition) as files:
        files.make_directories("/xbin/sub")
        files.write("/xbin/su", [b"su" * 50_000])
        files.set_attributes("/xbin/su", Attributes(70000, 2000, 0o6755, 1 << 36 | 0xC0, LABEL))
        files.symlink("/xbin/su", "/bin/su")
        files.symlink("x" * 300, "/bin/far")
        files.set_attributes("/bin/su", Attributes(uid=5, label=LABEL))
        files.set_attributes("/", Attributes(mode=0o751))
        with files.create("/build.prop", append=True) as writer:
            writer.write(b"ro.y=2\n")
        files.remove("/holes")
        files.remove_directory("/empty")
        files.rename("/many", "/xbin/sub/moved")
        files.rename("/etc/hundred", "/etc/block")
        meant = everything(files)
    check_ext4(any_partition, image)
    with mounted(any_partition) as files:
        assert everything(files) == meant
        assert files.info("/").mode == 0o751
    assert run("debugfs", "-R", "cat /build.prop", image).stdout.startswith(b"ro.x=1\nro.y=2\n")
    status = run("debugfs", "-R", "stat /xbin/su", image).text
    assert re.search(r"Mode: +06755.*User: 70000 +Group: +2000", status, re.DOTALL)
    assert f'"{LABEL}\\000"' in status
    assert "01 00 00 02 c0 00 00 00 00 00 00 00 10 00 00 00 00 00 00 00" in status


def random_change(files, rng):
    paths = dict(files.walk("/"))
    paths = [path for path in paths if "number" not in path or rng.random() < 0.05]
    old = rng.choice([path for path in paths if path != "/lost+found"])
    folder = rng.choice(
        ["", *(path for path in paths if files.type_of(path) is FileType.DIRECTORY)]
    )
    new = rng.choice([old, *[f"{folder}/{'n' * rng.choice([1, 200])}{rng.randrange(9)}"] * 4])
    data = rng.choice([rng.randbytes, bytes])(rng.choice([0, 10, 100, 5000, 30_000]))
    label = rng.choice([None, LABEL, "l" * 300])
    rng.choice(
        [
            lambda: files.write(new, [data]),
            lambda: files.write(old, [data]),
            lambda: files.make_directory(new),
            lambda: files.symlink("t" * rng.choice([5, 59, 60, 200]), new),
            lambda: files.rename(old, new),
            lambda: files.rename(old, rng.choice(paths[:3])),
            lambda: files.remove_tree(old),
            lambda: files.set_attributes(old, Attributes(7, 8, 0o2711, rng.randrange(3), label)),
        ]
    )()


def test_random_changes_with_barriers_between_them(any_partition, image):
    rng = random.Random(0)
    for _ in range(2):
        with mounted(any_partition) as files:
            for step in range(1, 41):
                try:
                    random_change(files, rng)
                except OSError as error:
                    if error.errno == errno.EIO:
                        raise
                if step % 15 == 0:
                    files.sync_volume("/")
            meant = everything(files)
        check_ext4(any_partition, image)
        with mounted(any_partition) as files:
            assert everything(files) == meant


def test_any_name_stays_a_name(partition, image):
    with mounted(partition) as files:
        for name in AWKWARD_NAMES:
            files.make_directory(f"/{name}")
            files.write(f"/{name}/{name}", [b"data"])
            files.symlink(name, f"/bin/{name}")
        meant = everything(files)
    with mounted(partition) as files:
        assert everything(files) == meant
        for name in AWKWARD_NAMES:
            files.rename(f"/{name}/{name}", f"/etc/{name}")
            files.remove_directory(f"/{name}")
        meant = everything(files)
    with mounted(partition) as files:
        assert everything(files) == meant
    check_ext4(partition, image)


def test_renames_grow_a_full_folder(any_partition, image):
    with mounted(any_partition) as files:
        for name in files.names("/many"):
            files.rename(f"/many/{name}", f"/empty/{name}")
    check_ext4(any_partition, image)
    with mounted(any_partition) as files:
        assert (len(files.names("/empty")), files.names("/many")) == (150, [])


def test_hard_links_stay_one_file(partition, image):
    with mounted(partition) as files:
        files.write("/bin/sh", [b"new"])
    check_ext4(partition, image)
    with mounted(partition) as files:
        files.set_attributes("/bin/sh", Attributes(mode=0o600))
        files.remove("/bin/sh")
    check_ext4(partition, image)
    with mounted(partition) as files:
        assert contents(files)["/etc/deep/ash"] == (0o600, b"new")


def test_a_file_that_ends_in_zeros_keeps_its_size(any_partition, image):
    data = {"/zeros": bytes(30_000), "/few": bytes(70), "/tail": b"x" + bytes(30_000)}
    with mounted(any_partition) as files:
        for path in data:
            files.write(path, [data[path]])
    check_ext4(any_partition, image)
    with mounted(any_partition) as files:
        assert {path: files.read_bytes(path) for path in data} == data


def test_a_block_of_attributes_that_files_share_is_freed_with_the_last(image, tree):
    ext4_image(image, tree, "-I", "128", "-O", "^metadata_csum")
    run("debugfs", "-w", "-R", f"ea_set build.prop security.selinux {LABEL}", image)
    block = re.search(r"File ACL: (\d+)", run("debugfs", "-R", "stat build.prop", image).text)[1]
    for name in "etc/block", "etc/hundred":
        run("debugfs", "-w", "-R", f"sif {name} file_acl {block}", image)
    run("e2fsck", "-fy", image, status=1)  # counts the sharers
    partition = MemoryPartition(image.read_bytes())
    with mounted(partition) as files:
        files.remove("/build.prop")
    check_ext4(partition, image)
    with mounted(partition) as files:
        assert files.info("/etc/block").label == LABEL
        files.remove_tree("/etc")
    check_ext4(partition, image)


def test_everything_can_be_removed(any_partition, image):
    with mounted(any_partition) as files:
        for name in files.names("/"):
            files.remove_tree(f"/{name}")
        files.make_directory("/lost+found")
    check_ext4(any_partition, image)
    assert re.search(r" 1[12]/\d+ files", run("e2fsck", "-fn", image).text)


def test_a_file_that_is_open_across_a_barrier_loses_nothing(partition):
    with mounted(partition) as files, files.create("/log") as log:
        log.write(b"one ")
        files.sync_volume("/")
        log.write(b"two")
    with mounted(partition) as files:
        assert files.read_bytes("/log") == b"one two"


def test_changes_that_cancel_out_write_nothing(partition):
    with mounted(partition) as files:
        files.write("/temporary", [b"x"])
        files.remove("/temporary")
        files.rename("/etc", "/other")
        files.rename("/other", "/etc")
    assert partition.log == []


def test_only_changed_blocks_are_written_and_then_synced(partition):
    with mounted(partition) as files:
        files.set_attributes("/build.prop", Attributes(mode=0o600))
    *writes, barrier = partition.log
    assert barrier is None
    assert 0 < sum(len(data) for _, data in writes) <= 4 * 4096


def test_free_space_is_the_images(partition, image):
    free_blocks = int(
        re.search(r"Free blocks: +(\d+)", run("debugfs", "-R", "stats", image).text)[1]
    )
    with mounted(partition) as files:
        assert files.free_space("/") == free_blocks * 4096
        with pytest.raises(OSError, match="No space left"):
            files.write("/big", [b"x" * (free_blocks * 4096 + 1)])
        files.remove("/holes")
        assert files.free_space("/") == (free_blocks + 13) * 4096  # 12 and their index
        files.write("/big", [b"x" * free_blocks * 4096])
    check_ext4(partition, image)


def test_running_out_of_inodes_is_found_at_once(partition, image):
    with mounted(partition) as files, pytest.raises(OSError, match="No space left"):
        [files.write(f"/empty/{index}", []) for index in range(512)]
    check_ext4(partition, image)


@pytest.mark.parametrize(
    ("feature", "reason"),
    [
        ("shared_blocks", "share blocks"),
        ("needs_recovery", "journal"),
        ("read-only", "feature read-only"),
        ("replica", "features 0x800"),
    ],
)
def test_images_that_must_not_be_changed_are_read_only(image, tree, feature, reason):
    run("debugfs", "-w", "-R", f"feature {feature}", ext4_image(image, tree))
    with mounted(MemoryPartition(image.read_bytes())) as files:
        assert files.read_bytes("/build.prop") == b"ro.x=1\n"
        with pytest.raises(OSError, match=f"Read-only file system.*{reason}"):
            files.remove("/build.prop")


@pytest.mark.parametrize(
    ("command", "complaint"),
    [
        ("feature compression", "the features 0x1"),
        ("feature has_journal", "journal on another device"),
        ("sif build.prop flags 0x80800", "encryption"),
    ],
)
def test_what_cannot_be_read_is_named(image, tree, command, complaint):
    run("debugfs", "-w", "-R", command, ext4_image(image, tree))
    partition = MemoryPartition(image.read_bytes())
    with pytest.raises(OSError, match=complaint), mounted(partition) as files:
        files.read_bytes("/build.prop")


@pytest.mark.parametrize(
    "options",
    [["-b", "65536"], [*FLAVOURS["meta_bg"], "-O", "sparse_super2", "-E", "num_backup_sb=2"]],
    ids=["64 KiB blocks", "sparse_super2"],
)
def test_reads_rare_layouts(image, tree, options):
    partition = MemoryPartition(ext4_image(image, tree, *options, size="16M").read_bytes())
    with mounted(partition) as files:
        assert host_contents(tree).items() <= contents(files).items()


def test_a_complaint_of_debugfs_is_a_failure(partition):
    commands = Debugfs()
    commands.set_links("/missing", 1)
    scratch_image = ScratchImage(partition, partition.size)
    with closing(scratch_image), pytest.raises(OSError, match=r"debugfs failed.*not found"):
        commands.run(scratch_image)


def test_only_a_change_needs_debugfs(partition, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with mounted(partition) as files:
        assert files.read_bytes("/build.prop") == b"ro.x=1\n"
        with pytest.raises(MissingToolError, match=r"debugfs.*e2fsprogs"):
            files.remove("/build.prop")


def test_a_debugfs_that_does_nothing_is_found_out(partition, monkeypatch):
    monkeypatch.setattr(Debugfs, "run", lambda *_: None)
    with pytest.raises(OSError, match=r"did not store /build\.prop"), mounted(partition) as files:
        files.write("/build.prop", [b"ro.x=2\n"])
    assert partition.log == []


def test_changes_are_not_applied_to_an_image_flashed_since(partition, image, tree):
    other = ext4_image(image, tree).read_bytes()

    def flash_while_mounted():
        with mounted(partition) as files:
            files.remove("/build.prop")
            partition.write(0, other)

    with pytest.raises(OSError, match="overwritten while it was mounted"):
        flash_while_mounted()
    assert partition.data == other


def test_tune2fs_adds_a_journal_and_leaves_what_follows_the_file_system(image, tree, store):
    partition = MemoryPartition(ext4_image(image, tree, size="12M").read_bytes() + b"tree" * 1024)
    tune_image(partition, ["-O", "has_journal", "-L", "-z", "-c0"], store)
    check_ext4(partition, image)
    assert re.search(r"name: +-z\n.*has_journal", run("tune2fs", "-l", image).text, re.DOTALL)
    assert partition.data.endswith(b"tree" * 1024)


@pytest.mark.parametrize(
    "options", [["-z", "FILE"], ["-fzFILE"], ["-J", "size=4,device=FILE"], ["-f", "FILE"]]
)
def test_tune2fs_takes_no_host_file(partition, tmp_path, options, store):
    with pytest.raises(OSError, match="no option that names a file"):
        tune_image(partition, [word.replace("FILE", f"{tmp_path}/file") for word in options], store)


def test_a_failed_tune2fs_changes_nothing(partition, store):
    with pytest.raises(OSError, match=r"tune2fs failed.*nonsense"):
        tune_image(partition, ["-L", "name", "-O", "nonsense"], store)
    assert partition.log == []
