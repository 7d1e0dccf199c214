"""Describes what is to be built, as every writer sees it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path

from otatools.build.image import Image
from otatools.build.scratch import Scratch
from otatools.build.stages import R, Stage, T, each
from otatools.build.target_files import UPDATER, TargetFiles
from updater.base.sizes import MIB
from updater.device.fstab import FstabEntry

# Where misc_info.txt has no cache_size. Few devices have less.
DEFAULT_CACHE_SIZE = 100 * MIB
LATEST_SDK = 10_000


class PackageType(StrEnum):
    FILE = "file"
    BLOCK = "block"
    AB = "ab"


@dataclass(frozen=True)
class BuildRequest:
    target: Path
    source: Path | None = None  # makes the package an incremental
    type: PackageType | None = None  # None: what the target says
    properties: dict[str, str] = field(default_factory=dict)
    source_properties: dict[str, str] = field(default_factory=dict)
    wipe: bool = False
    downgrade: bool = False
    override_timestamp: bool = False  # a downgrade with no wipe
    extra_script: Path | None = None
    hooks: Path | None = None
    skip_postinstall: bool = False
    spl_downgrade: bool = False
    two_step: bool = False
    partial: tuple[str, ...] = ()  # the only partitions that an A/B package writes
    binary: Path | None = None  # in place of the build's update-binary
    no_signing: bool = False
    worker_threads: int | None = None
    minor_version: int | None = None  # in place of the source's
    disable_vabc: bool = False
    disable_verity_computation: bool = False
    disable_fec_computation: bool = False

    @property
    def goes_back(self) -> bool:
        return self.downgrade or self.override_timestamp

    @property
    def wipes(self) -> bool:
        """An older patch level cannot unlock the keys of the user's data."""
        return self.wipe or self.downgrade or self.spl_downgrade


@dataclass
class Job:
    request: BuildRequest
    type: PackageType
    target: TargetFiles
    source: TargetFiles | None
    scratch: Scratch
    stage: Stage
    images: list[str] = field(default_factory=list)  # partitions written from an image
    volumes: list[str] = field(default_factory=list)  # those written file by file
    hooked: set[str] = field(default_factory=set)  # those whose path a hook asked for
    warnings: list[str] = field(default_factory=list)

    @property
    def running(self) -> TargetFiles:
        """Returns the build that best describes the device during the install."""
        return self.source or self.target

    @property
    def device(self) -> str:
        return self.running.identity.device or self.target.identity.device

    @property
    def lowers_patch_level(self) -> bool:
        """A full package has no source to compare with, and goes by the request."""
        if self.source is None:
            return self.request.spl_downgrade
        return "" < self.target.identity.security_patch < self.source.identity.security_patch

    @property
    def cache_size(self) -> int:
        stated = self.running.number("cache_size")
        return DEFAULT_CACHE_SIZE if stated is None else stated

    @property
    def usable_cache(self) -> int:
        """Returns the share of /cache that leaves room for logs and the file system's own needs."""
        return self.cache_size * 4 // 5

    @property
    def updater_build(self) -> TargetFiles | None:
        """Returns the newer build that has an update-binary, or None for our launcher."""
        builds = [self.running, self.target] if self.request.goes_back else [self.target]
        if self.request.binary:
            return builds[0]
        return next((build for build in builds if build.tree.has_file(UPDATER)), None)

    @property
    def sdk(self) -> int:
        """Returns the API level of that update-binary, which decides what a script may call."""
        build = self.updater_build
        return (build and build.identity.sdk) or LATEST_SDK

    def fstab_entry(self, partition: str) -> FstabEntry:
        """Prefers the running recovery's entry, as the script runs under it."""
        entry = self.running.fstab_entry(partition)
        return entry if entry in self.running.fstab else self.target.fstab_entry(partition)

    def source_image(self, partition: str) -> Image | None:
        source = self.source
        if source is None or not source.has_image(partition):
            return None
        moved = (partition in source.group_of) != (partition in self.target.group_of)
        return None if moved else source.image(partition)

    def each(self, label: str, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        return each(self.stage, label, function, items)
