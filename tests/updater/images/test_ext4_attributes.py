from tests.support.builds import prose, write_tree
from tests.support.commands import needs, run
from tests.support.images import ext4_image
from updater.base.source import FileSource
from updater.images.ext4.reader import Ext4Reader


@needs("mke2fs", "debugfs")
def test_a_value_too_large_for_a_block_is_read_from_its_own_inode(tmp_path):
    tree = write_tree(tmp_path / "tree", {"file": "x"})
    image = ext4_image(tmp_path / "system.img", tree, "-O", "ea_inode")
    (tmp_path / "value").write_bytes(prose(4096))
    run("debugfs", "-w", "-R", f"ea_set -f {tmp_path}/value /file user.large", image)
    with FileSource.open(image) as source:
        reader = Ext4Reader(source)
        file = reader.inode(reader.entries(reader.inode(reader.root))["file"])
        assert reader.xattrs(file)[b"user.large"] == prose(4096)
