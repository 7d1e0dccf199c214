"""The build that an incremental starts from, as a folder of NAME.img or of system/ and the like."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from updater.base.source import FileSource
from updater.device.base import BY_NAME, Device
from updater.device.transfer import push
from updater.errors import UpdaterError
from updater.images.sparse_image import SparseImage, is_sparse_image

_TREES = ("system", "vendor", "product", "system_ext", "odm", "data")


@dataclass(frozen=True)
class SourceFolder:
    images: Mapping[str, Path]  # by NAME
    trees: Mapping[str, Path]  # by mount point

    @classmethod
    def read(cls, folder: Path) -> "SourceFolder":
        images = {path.stem: path for path in sorted(folder.glob("*.img")) if path.is_file()}
        trees = {
            f"/{name}": folder / name
            for name in _TREES
            if (folder / name).is_dir() and name not in images
        }
        if not images and not trees:
            raise UpdaterError(
                f"{folder} holds no NAME.img and no system/ folder. Give --source the images or "
                "files of the older build, or its full package"
            )
        return cls(images, trees)

    def image_sizes(self) -> dict[str, int]:
        return {name: _unpacked_size(path) for name, path in self.images.items()}

    def put_on(self, device: Device, partition_of: Mapping[str, str]) -> None:
        """An image that the device has no partition for is one that the package does not touch."""
        known = device.partitions()
        for image, path in self.images.items():
            name = partition_of.get(image, image)
            if name := next((n for n in (name + device.slot_suffix, name) if n in known), ""):
                push(device, path, BY_NAME + name, lambda _fraction: None)
        for mount_point, path in self.trees.items():
            with device.mounted(mount_point):
                push(device, path, mount_point, lambda _fraction: None)


def _unpacked_size(path: Path) -> int:
    with FileSource.open(path) as file:
        return SparseImage(file, str(path)).size if is_sparse_image(file.read(0, 4)) else file.size
