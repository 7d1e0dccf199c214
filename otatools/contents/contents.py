"""What every kind of package tells `ota inspect` and `ota extract`. A kind has a module for it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from otatools.contents.image_files import ImageFile, SourceImage
from otatools.contents.unpacking.members import Member
from otatools.contents.unpacking.streams import Checksum
from otatools.contents.unpacking.views import View
from updater.base.source import Progress
from updater.package.metadata import PackageMetadata

Fact = str | int | bool | Sequence[str] | Mapping[str, str]


def without_empty(facts: Mapping[str, Fact]) -> dict[str, Fact]:
    return {name: fact for name, fact in facts.items() if fact}


@dataclass(frozen=True)
class Image:
    """This is a partition that the package writes."""

    name: str  # from the package, so not yet fit to be a file name
    size: int | None  # None if only the source, or decoding all of it, can tell
    method: str  # in a few words, for people
    needs_source: bool
    # Sizes and fills an empty file, and checks its hashes. Gets a source only if it has a use.
    write: Callable[[ImageFile, SourceImage | None, Progress], None]
    may_use_source: bool = False  # if there is one, though it can do without
    aliases: tuple[str, ...] = ()  # what else picks it: its entry, or its name with the slot
    on_request: str = ""  # why it is written only if it is picked
    view: View | None = None  # its bytes, if they can be read in place as cheaply as a copy
    checksums: tuple[Checksum, ...] = ()  # of the files that it lies in


@dataclass(frozen=True)
class LeftOut:
    """This is something in the input that is, or may hold, an image, and gives none."""

    name: str
    entry: str
    reason: str
    is_failure: bool = False  # the input is damaged, or something that it needs was not given


@dataclass(frozen=True)
class Contents:
    kind: str  # such as "block", "file", "script", "ab", "super" or "images"
    description: str
    metadata: PackageMetadata
    images: Sequence[Image] = ()
    is_incremental: bool = False
    installs_files: bool = False  # rather than whole partitions
    removed: frozenset[str] = frozenset()  # partitions that are gone after the update
    needs: Mapping[str, Fact] = field(default_factory=dict)  # by names in snake case
    details: Mapping[str, Fact] = field(default_factory=dict)  # likewise
    notes: Sequence[str] = ()  # what the images leave out
    left_out: Sequence[LeftOut] = ()
    package_zip: Member | None = None  # the zip that is the package, however deep it lies
