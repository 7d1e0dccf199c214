"""Finds every image in a file, through whatever archives and compressions lie around it.

The files most likely to be the wanted ones are opened first, and the search ends when all of
those are found. What is first also keeps its name when two images have the same.
"""

import posixpath
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import partial

from otatools.contents.candidates import Candidate, sort_members
from otatools.contents.contents import Contents, Image, LeftOut
from otatools.contents.file_image import IMAGE_KINDS, Expanded, decompressed, expand, whole_image
from otatools.contents.unpacking.members import Member
from otatools.contents.unpacking.names import (
    file_safe,
    image_stem,
    is_archive_name,
    is_image_name,
    without_slot,
)
from otatools.contents.unpacking.pieces import piece_of
from otatools.contents.unpacking.streams import Reading, known_size
from updater.base.sizes import MIB
from updater.errors import PackageError
from updater.package.kind import UNOPENED, FileKind, explain, file_kind, kind_by_name, kind_of
from updater.package.metadata import PackageMetadata

MAX_IMAGES = 4096

_WORTH_NAMING = MIB  # a smaller file of no known kind is taken for no image
_WORTH_STOPPING = 16 * MIB  # a smaller member of a tar is read past
_WHOLE_SUPER = "its logical partitions are taken out instead"


class Search:
    def __init__(self, reading: Reading, wanted: Collection[str], measure: bool) -> None:
        """With `measure`, an image is decoded if nothing else tells its size."""
        self._reading = reading
        self._wanted = wanted
        self._stems = {without_slot(image_stem(name)).lower() for name in wanted}
        self._measure = measure
        self._package: Contents | None = None
        self._images: dict[str, list[Image]] = {}  # by name in lower case
        self._left_out: list[LeftOut] = []
        self._absent: dict[str, str] = {}
        self._notes: list[str] = []
        self._is_archive = self._has_super = False

    def result(self) -> Contents | None:
        images = [image for same in self._images.values() for image in same]
        if not (self._package or images or self._left_out):
            return None
        package = self._package
        if not package or (package.kind == "super" and self._is_archive):
            details = package.details if package else {}
            package = Contents("images", "partition images", PackageMetadata(), details=details)
        known = {name for image in images for name in (image.name, *image.aliases)}
        known = set(map(without_slot, known | {one.name for one in self._left_out}))
        absent = [  # no failure, as tables also name files that the vendor never ships
            LeftOut(name, file, "a flash table names it, and it is not there")
            for name, file in self._absent.items()
            if name not in known
        ]
        return replace(
            package,
            images=images,
            installs_files=package.installs_files and not self._has_super,
            notes=self._notes,
            left_out=self._left_out + absent,
        )

    def add_members(self, label: str, members: list[Member]) -> None:
        self._is_archive = True
        sorted_ = sort_members(self._reading, label, members)
        self._absent |= sorted_.absent
        if sorted_.package:
            self._add_contents(sorted_.package, label)
        later = []
        for found in sorted_.found:
            if isinstance(found, Image):
                self._add(found, found.aliases[0])
            elif isinstance(found, LeftOut):
                self._left_out.append(found)
            elif self._is_likely(found):
                self._try(found, sorted_.members)
            else:
                later.append(found)
        # Plain images are passed over first, as they are hardly ever what holds the wanted one.
        for candidate in sorted(later, key=lambda one: one.is_image and not _is_super(one)):
            if self._is_done():
                break
            self._try(candidate, sorted_.members)

    def add_file(self, candidate: Candidate, siblings: Mapping[str, Member]) -> None:
        member = candidate.member
        is_packed = is_image_name(member.name) or not candidate.is_scripted
        inner = decompressed(self._reading, member) if is_packed else member
        kind = kind_by_name(inner.name) or file_kind(inner.head())
        is_plain = candidate.is_scripted or (is_image_name(inner.name) and member.depth > 0)
        if kind in UNOPENED:
            self._leave(candidate, f"it is {kind.value}. {UNOPENED[kind]}")
        elif kind is FileKind.PAYLOAD and not candidate.is_scripted:
            from otatools.contents.payload import payload_contents
            from updater.package.payload.locate import FoundPayload

            self._add_contents(payload_contents(FoundPayload(inner.source)), inner.label)
        elif kind is FileKind.COW and not candidate.is_scripted:
            from otatools.contents.cow_file import cow_contents

            self._add_contents(cow_contents(inner.source, inner.label), inner.label)
        elif not is_plain and (kind is FileKind.TAR or inner.name.endswith((".tar", ".tar.md5"))):
            self._add_tar(inner)
        elif not is_plain and (kind is FileKind.ZIP or inner.name.lower().endswith(".zip")):
            from otatools.contents.unpacking.zips import zip_members

            before = self._package
            self.add_members(inner.label, zip_members(self._reading, inner))
            found = self._package
            if found and found is not before and found.kind != "super" and not found.package_zip:
                self._package = replace(found, package_zip=inner)
        elif candidate.is_image or kind in IMAGE_KINDS:
            self._add_image(candidate, expand(self._reading, member, inner), siblings)
        elif _is_worth_naming(member):
            self._leave(candidate, f"it is no known image or archive: {explain(inner.source)}")

    def _try(self, candidate: Candidate, siblings: Mapping[str, Member]) -> None:
        matters = candidate.is_image or is_archive_name(candidate.member.name)
        if candidate.member.obstacle:
            if matters:
                self._leave(candidate, candidate.member.obstacle)
            return
        try:
            self.add_file(candidate, siblings)
        except _TooManyError:
            raise
        except PackageError as error:
            self._leave(candidate, str(error), is_failure=matters and not candidate.on_request)

    def _is_likely(self, candidate: Candidate) -> bool:
        if not self._wanted:
            return candidate.is_scripted or (candidate.is_image and not _is_super(candidate))
        names = candidate.name, *candidate.partitions, image_stem(candidate.member.name)
        return any(without_slot(name).lower() in self._stems for name in names)

    def _is_done(self) -> bool:
        images = [image for same in self._images.values() for image in same]
        names = {name for image in images for name in (image.name, *image.aliases)}
        return bool(self._wanted) and names.issuperset(self._wanted)

    def _add_tar(self, archive: Member) -> None:
        """A tar has no directory, so listing all of it means decoding all of it."""
        from otatools.contents.unpacking.tars import tar_members

        members, missing = [], set(self._wanted)
        for member in tar_members(archive):
            members.append(member)
            if is_image_name(member.name) and not piece_of(member.name):
                missing -= {image_stem(member.name), member.name, posixpath.basename(member.name)}
            if self._wanted and not missing and member.source.size >= _WORTH_STOPPING:
                break
        self.add_members(archive.label, members)

    def _add_image(
        self, candidate: Candidate, image: Expanded, siblings: Mapping[str, Member]
    ) -> None:
        member, on_request = candidate.member, candidate.on_request
        is_super = kind_of(image.view, {FileKind.SUPER}) is FileKind.SUPER
        if is_super and not on_request and not candidate.is_scripted:
            on_request = _WHOLE_SUPER
        if self._measure and not on_request:
            _ = image.view.size
        if not is_super and without_slot(candidate.name) == "super":
            doubt = "its first piece may be missing" if member.pieces else "it may be encrypted"
            self._notes.append(f"{member.label} has no partition table: {doubt}")
        method = f"image {member.label}"
        method += f", in {len(member.pieces)} pieces" * (len(member.pieces) > 1)
        method += f", handed to {candidate.function}" * bool(candidate.function)
        name = candidate.name if candidate.is_scripted else file_safe(candidate.name)
        made = whole_image(name, method, image)
        self._add(replace(made, aliases=candidate.aliases, on_request=on_request), member.label)
        if is_super and not candidate.on_request and not self._is_done():
            from otatools.contents.super_image import super_contents

            self._has_super = True
            find_disk = partial(self._other_disk, member, siblings)
            contents = super_contents(image, member.label, member.omits_zeros, find_disk)
            safe = [replace(one, name=file_safe(one.name)) for one in contents.images]
            self._add_contents(replace(contents, images=safe), member.label)

    def _other_disk(
        self, first: Member, siblings: Mapping[str, Member], disk: str
    ) -> Expanded | None:
        for name in disk, without_slot(disk):
            path = posixpath.join(posixpath.dirname(first.name), f"super_{name}.img")
            if member := siblings.get(path):
                return expand(self._reading, member, decompressed(self._reading, member))
        return None

    def _add_contents(self, contents: Contents, label: str) -> None:
        is_extra = contents.installs_files and bool(self._images)  # an add-on beside firmware
        has_package = self._package and (self._package.kind != "super" or contents.kind == "super")
        if not is_extra and not has_package:
            self._package = contents
        self._notes += (note for note in contents.notes if note not in self._notes)
        self._left_out += contents.left_out
        taken = set(self._images)
        for image in contents.images:
            if image.name.lower() in taken:
                self._add(replace(image, method=f"{image.method}, in {label}"), label)
            else:  # a package that names a partition twice is refused later
                self._images.setdefault(image.name.lower(), []).append(image)

    def _add(self, image: Image, label: str) -> None:
        if len(self._images) >= MAX_IMAGES:
            raise _TooManyError(f"the input holds more than the limit of {MAX_IMAGES} images")
        if (name := image.name).lower() in self._images:
            name = next(one for one in _other_names(name, label) if one.lower() not in self._images)
            self._notes.append(f"{label} is another image for {image.name}, so it is {name}.img")
        self._images[name.lower()] = [replace(image, name=name)]

    def _leave(self, candidate: Candidate, reason: str, is_failure: bool = False) -> None:
        self._left_out.append(LeftOut(candidate.name, candidate.member.label, reason, is_failure))


class _TooManyError(PackageError):
    """Ends the whole search, where other errors concern one file."""


def _is_worth_naming(member: Member) -> bool:
    is_large = (known_size(member.source) or 0) >= _WORTH_NAMING
    return is_large or is_archive_name(member.name) or ".img." in member.name.lower()


def _is_super(candidate: Candidate) -> bool:
    return candidate.name.lower().startswith("super")


def _other_names(name: str, label: str) -> Iterable[str]:
    """Yields the file's own name, then one with its folder or archive, then numbered ones."""
    *_, holder, base = ["", *label.split("/")]
    if is_image_name(base) or base.startswith(f"{name}."):
        yield from [file_safe(image_stem(base))] * (image_stem(base) != "payload")
    if holder := holder.partition(".")[0] or base.partition(".")[0]:
        yield file_safe(f"{name}-{holder[:40]}")
    yield from (f"{file_safe(name)}-{number}" for number in range(2, MAX_IMAGES + 2))
