"""Lists the files of one partition of a build, by their paths on the device."""

from collections.abc import Iterator

from otatools.build.fs_config import config_path, read_ownership
from otatools.build.image import digest_of
from otatools.build.target_files import TargetFiles
from otatools.build.tree import FOLDER, Item
from updater.base.sizes import round_up
from updater.block.ranges import BLOCK_SIZE
from updater.device.files import FileType


class PartitionFiles:
    def __init__(self, build: TargetFiles, name: str) -> None:
        self.mount_point = f"/{name}"
        self._tree, self._folder = build.tree, name.upper()
        items = build.tree.walk(self._folder)
        ownerships = read_ownership(build.tree, config_path(name), name, items)
        # Each folder comes before its contents, and the mount point first.
        self.items: dict[str, Item] = {self.mount_point: FOLDER}
        self.items |= {self._path(relative): item for relative, item in items.items()}
        self.ownerships = {self._path(relative): one for relative, one in ownerships.items()}

    @property
    def size(self) -> int:
        """Returns the least that the files take on a disk."""
        return sum(round_up(item.size, BLOCK_SIZE) for item in self.items.values())

    def type_of(self, path: str) -> FileType | None:
        return self.items[path].type if path in self.items else None

    def chunks(self, path: str) -> Iterator[bytes]:
        return self._tree.chunks(self._folder + path.removeprefix(self.mount_point))

    def read(self, path: str) -> bytes:
        return b"".join(self.chunks(path))

    def sha1(self, path: str) -> str:
        return digest_of("sha1", self.chunks(path)).hex()

    def _path(self, relative: str) -> str:
        return f"{self.mount_point}/{relative}" if relative else self.mount_point
