"""Writes images to a folder as NAME.img, each whole or not at all, and names those left out."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from edify.text import printable
from otatools.contents.contents import Contents, Image, LeftOut
from otatools.contents.image_files import ImageFile, SourceImage
from otatools.contents.older_build import OlderBuild, ShowProgress, make_image
from otatools.contents.unpacking.names import without_slot
from otatools.contents.unpacking.streams import Checksum
from updater.base.atomic_output import atomic_output
from updater.base.sizes import MIB
from updater.base.source import Progress
from updater.block.advice import source_build
from updater.errors import PackageError, UpdaterError

_SAFE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,127}")
_UNCHANGED = "copied from the source"
_READ_FOR_A_CHECKSUM = 32 * MIB  # at most, beyond the images that were picked


@dataclass(frozen=True)
class Extracted:
    name: str
    path: Path
    size: int
    method: str


class Extraction:
    """With none `wanted`, it writes all the images.

    An incremental also passes on the source's other images, so that `output` is a whole build.
    """

    def __init__(
        self, contents: Contents, output: Path, older: OlderBuild | None, wanted: Collection[str]
    ) -> None:
        self._contents = contents
        self._output = output
        self._older = older
        self._wanted = wanted
        self.written: list[Extracted] = []
        self.left_out: list[LeftOut] = [] if wanted else unwritten(contents)
        self.notes = list(contents.notes)

    def run(
        self, show_progress: ShowProgress, inputs: Collection[Path] = ()
    ) -> Iterator[Extracted]:
        """Raises at the end if an image is missing for damage, or for want of a source."""
        chosen = self._choose()
        _check_names(chosen)
        images = [image for image in chosen if not self._lacks_source(image)]
        self._check_output(images, inputs)
        for number, image in enumerate(images):
            try:
                self.written.append(self._write(image, images, number, show_progress))
            except (UpdaterError, OSError):
                reason = f"it was not tried, as {image.name} failed. --partition picks it"
                self.left_out.append(LeftOut(image.name, "", "it failed", is_failure=True))
                self.left_out += (LeftOut(one.name, "", reason) for one in images[number + 1 :])
                raise
            yield self.written[-1]
        self._check_complete([image for image in chosen if image not in images])

    def _write(
        self, image: Image, images: list[Image], number: int, show_progress: ShowProgress
    ) -> Extracted:
        self._output.mkdir(parents=True, exist_ok=True)
        path = self._output / f"{image.name}.img"
        with atomic_output(path, sync=False) as stream:
            file = ImageFile(image.name, stream.fileno(), self._output)
            make_image(image, file, self._older, show_progress, path.name)
            for checksum in image.checksums:
                if not any(checksum in later.checksums for later in images[number + 1 :]):
                    self._verify(checksum, images[:number])
        self.notes += file.notes
        return Extracted(image.name, path, file.size, image.method)

    def _verify(self, checksum: Checksum, earlier: list[Image]) -> None:
        """One checksum may cover many images, and if it fails any of them may be wrong."""
        try:
            is_checked = checksum.verify(_READ_FOR_A_CHECKSUM if self._wanted else None)
        except PackageError:
            doubtful = {image.name for image in earlier if checksum in image.checksums}
            for one in [one for one in self.written if one.name in doubtful]:
                one.path.unlink()
                self.written.remove(one)
                reason = "it was removed, as the file that it came from is corrupt"
                self.left_out.append(LeftOut(one.name, checksum.label, reason))
            raise
        note = f"only part of {checksum.label} was read, so its own checksum was not checked"
        if not is_checked and note not in self.notes:
            self.notes.append(note)

    def _choose(self) -> list[Image]:
        contents, images = self._contents, list(self._contents.images)
        if self._older and contents.is_incremental and not contents.installs_files:
            known = {without_slot(image.name) for image in images} | contents.removed
            images += [
                Image(name, None, _UNCHANGED, True, _copy)
                for name in self._older.names()
                if without_slot(name) not in known and _SAFE_NAME.fullmatch(name)
            ]
        if not self._wanted:
            return [image for image in images if not image.on_request]
        picked = [one for name in self._wanted for one in _pick(name, images, contents.left_out)]
        return [image for image in images if any(image is one for one in picked)]

    def _lacks_source(self, image: Image) -> bool:
        if not image.needs_source:
            return False
        problem = self._older.problem(image.name) if self._older else "it needs --source"
        if problem:
            self.left_out.append(LeftOut(image.name, "", problem, is_failure=True))
        return bool(problem)

    def _check_output(self, images: list[Image], inputs: Collection[Path]) -> None:
        sources = self._older.paths if self._older else ()
        for image in images:
            path = self._output / f"{image.name}.img"
            for whose, paths in ("source's images", sources), ("input's files", inputs):
                if path.resolve() in paths:
                    raise UpdaterError(
                        f"{path} is one of the {whose}, which are only read. "
                        "Choose another output folder"
                    )

    def _check_complete(self, lacking: list[Image]) -> None:
        contents, notes = self._contents, "".join(f"; {note}" for note in self._contents.notes)
        if lacking:
            raise UpdaterError(self._source_advice(lacking))
        if failures := [one.reason for one in self.left_out if one.is_failure]:
            raise PackageError("; ".join(dict.fromkeys(failures)))
        if not self.written:
            reasons = "".join(
                f"; {one.entry or one.name}: {one.reason}" for one in self.left_out[:9]
            )
            raise PackageError(f"the package holds no partition image{notes}{reasons}")
        if contents.installs_files and not self._wanted:
            own = ",".join(image.name for image in self.written)
            raise PackageError(
                f"the package is not a block OTA{notes}. --partition {own} asks for just the "
                "images that it has"
            )

    def _source_advice(self, lacking: list[Image]) -> str:
        build = source_build(self._contents.metadata)
        if self._older is None:
            return (
                f"the package is incremental: it holds only the changes from {build}. For "
                f"{', '.join(f'{image.name}.img' for image in lacking)}, give --source that "
                "build's full package, or a folder of its images"
            )
        problems = dict.fromkeys(self._older.problem(image.name) or "" for image in lacking)
        return (
            f"{'; '.join(problems)}, and the package is incremental from {build}. "
            "Add that build's images, or pick other partitions with --partition"
        )


def unwritten(contents: Contents) -> list[LeftOut]:
    """Lists what an extraction of everything passes over."""
    return [
        *contents.left_out,
        *(
            LeftOut(one.name, one.aliases[0], f"{one.on_request}. --partition {one.name} writes it")
            for one in contents.images
            if one.on_request
        ),
    ]


def _pick(name: str, images: list[Image], left_out: Sequence[LeftOut]) -> list[Image]:
    """A partition's own name counts first, then an entry's, then a name with or without a slot."""
    bare = name.removesuffix(".img")
    if found := [one for one in images if one.name == bare]:
        return found
    if found := [one for one in images if name in one.aliases or bare in one.aliases]:
        return found
    for missing in left_out:
        is_named = bare == missing.name or f"/{missing.entry}".endswith(f"/{name}")
        if is_named:
            raise PackageError(f"{name} cannot be written: {missing.reason}")
    for image in images:
        stems = {without_slot(each.lower()) for each in (image.name, *image.aliases)}
        if bare.lower() in stems or without_slot(bare.lower()) == image.name.lower():
            found.append(image)
    if found:
        return found
    known = ", ".join(one.name for one in images) or "none"
    unread = "".join(
        f"; {one.entry}: {one.reason}" for one in left_out[:9] if one.name != one.entry
    )
    raise PackageError(printable(f"the package has no partition {name}; it has {known}{unread}"))


def _copy(output: ImageFile, source: SourceImage | None, progress: Progress) -> None:
    assert source is not None
    output.copy(source.view, progress)


def _check_names(images: list[Image]) -> None:
    seen = set()
    for image in images:
        if not _SAFE_NAME.fullmatch(image.name):
            raise PackageError(
                f'the package names a partition "{printable(image.name[:80])}", which is not safe '
                "as a file name. Pick the others with --partition"
            )
        if image.name.lower() in seen:  # one file, where names ignore case
            raise PackageError(f"the package has two partitions named {image.name}")
        seen.add(image.name.lower())
