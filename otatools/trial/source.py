"""The build that an incremental starts from, as a folder of NAME.img or of system/ and the like."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

from updater.base.atomic_output import scratch_folder
from updater.base.source import FileSource, ReadableAt
from updater.device.base import BY_NAME, Device
from updater.device.fstab import SYSTEM
from updater.device.transfer import push
from updater.errors import UpdaterError
from updater.images.build_prop import MAX_BUILD_PROP_SIZE, image_properties, system_properties
from updater.images.sparse_image import SparseImage, is_sparse_image
from updater.releases import release_of

_TREES = ("system", "vendor", "product", "system_ext", "odm", "data")
_ALWAYS_AS_ROOT_FROM = 10


@dataclass(frozen=True)
class SourceFolder:
    images: Mapping[str, Path]  # by NAME
    trees: Mapping[str, Path]  # by mount point

    @classmethod
    def read(cls, folder: Path) -> Self:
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

    def properties(self) -> dict[str, str]:
        """Reads what the build would report. The system's build.prop outranks the vendor's."""
        found: dict[str, str] = {}
        for name in "vendor", "system":
            if tree := self.trees.get(f"/{name}"):
                found |= system_properties(partial(_read_small_file, tree))
            elif path := self.images.get(name):
                with _opened_image(path) as image, scratch_folder() as scratch:
                    found |= image_properties(image, str(scratch))
        return {key: value for key, value in found.items() if not key.startswith("ro.boot.")}

    def is_system_as_root(self, properties: Mapping[str, str]) -> bool | None:
        """Returns None if the files fit either kind of phone."""
        if "system" in self.images and properties:
            is_stated = properties.get("ro.build.system_root_image") == "true"
            return is_stated or (release_of(properties) or 0) >= _ALWAYS_AS_ROOT_FROM
        return True if self._holds_the_root() else None

    def _holds_the_root(self) -> bool:
        return SYSTEM in self.trees and (self.trees[SYSTEM] / "system/build.prop").is_file()

    def put_on(self, device: Device, partition_of: Mapping[str, str]) -> None:
        """An image that the device has no partition for is one that the package does not touch."""
        known = device.partitions()
        for image, path in self.images.items():
            name = partition_of.get(image, image)
            if name := next((n for n in (name + device.slot_suffix, name) if n in known), ""):
                push(device, path, BY_NAME + name, lambda _fraction: None)
        for mount_point, path in self.trees.items():
            if mount_point == SYSTEM and self._holds_the_root() and device.fstab.system:
                mount_point = device.fstab.system.mount_point
            else:
                mount_point = device.fstab.locate(mount_point)
            with device.mounted(mount_point):
                push(device, path, mount_point, lambda _fraction: None)


@contextmanager
def _opened_image(path: Path) -> Iterator[ReadableAt]:
    with FileSource.open(path) as file:
        yield SparseImage(file, str(path)) if is_sparse_image(file.read(0, 4)) else file


def _unpacked_size(path: Path) -> int:
    with _opened_image(path) as image:
        return image.size


def _read_small_file(folder: Path, name: str) -> bytes | None:
    path = folder / name
    is_plain = path.is_file() and path.resolve().is_relative_to(folder.resolve())
    return path.read_bytes() if is_plain and path.stat().st_size <= MAX_BUILD_PROP_SIZE else None
