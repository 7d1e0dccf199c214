"""What every kind of package tells `ota inspect` and `ota extract`. A kind has a module for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from otatools.contents.image_files import ImageFile, SourceImage
from updater.base.source import Progress
from updater.package.metadata import PackageMetadata

Fact = str | int | bool | Sequence[str] | Mapping[str, str]


@dataclass(frozen=True)
class Image:
    """A partition that the package writes."""

    name: str  # from the package, so not yet fit to be a file name
    size: int | None  # None if only the source can tell
    method: str  # in a few words, for people
    needs_source: bool
    # Sizes and fills an empty file, and checks its hashes. Gets a source only if it has a use.
    write: Callable[[ImageFile, SourceImage | None, Progress], None]
    may_use_source: bool = False  # if there is one, though it can do without


@dataclass(frozen=True)
class Contents:
    kind: str  # "block", "file", "script" or "ab"
    description: str
    metadata: PackageMetadata
    images: Sequence[Image] = ()
    is_incremental: bool = False
    installs_files: bool = False  # rather than whole partitions
    removed: frozenset[str] = frozenset()  # partitions that are gone after the update
    needs: Mapping[str, Fact] = field(default_factory=dict)  # by names in snake case
    details: Mapping[str, Fact] = field(default_factory=dict)  # likewise
    notes: Sequence[str] = ()  # what the images leave out
