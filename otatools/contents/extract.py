"""Writes a package's images to a folder, as NAME.img, each whole or not at all."""

import re
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from pathlib import Path

from edify.text import printable
from otatools.contents.contents import Contents, Image
from otatools.contents.image_files import ImageFile, SourceImage
from updater.base.atomic_output import atomic_output
from updater.base.source import Progress
from updater.block.advice import source_build
from updater.errors import PackageError, UpdaterError

ShowProgress = Callable[[str], AbstractContextManager[Progress]]

_SAFE_NAME = re.compile(r"[A-Za-z0-9_][A-Za-z0-9_.+-]{0,127}")
_UNCHANGED = "copied from the source"


@dataclass(frozen=True)
class Extracted:
    name: str
    path: Path
    size: int
    method: str


def extract_images(
    contents: Contents,
    output: Path,
    source: Path | None,
    wanted: Collection[str],
    show_progress: ShowProgress,
) -> Iterator[Extracted]:
    """With none `wanted`, all of them.

    An incremental also passes on the source's other images, so that `output` is a whole build.
    """
    images = _choose(contents, source, wanted)
    _check_names(images)
    _check_sources(contents, images, output, source)
    output.mkdir(parents=True, exist_ok=True)
    for image in images:
        path = output / f"{image.name}.img"
        with ExitStack() as stack:
            old = None
            if source and _takes_source(image, source / path.name):
                old = stack.enter_context(SourceImage.open(source / path.name))
            stream = stack.enter_context(atomic_output(path, sync=False))
            file = ImageFile(image.name, stream.fileno(), output)
            image.write(file, old, stack.enter_context(show_progress(path.name)))
        yield Extracted(image.name, path, file.size, image.method)


def _takes_source(image: Image, path: Path) -> bool:
    return image.needs_source or (image.may_use_source and path.exists())


def _choose(contents: Contents, source: Path | None, wanted: Collection[str]) -> list[Image]:
    notes = "".join(f"; {note}" for note in contents.notes)
    if not contents.images:
        raise PackageError(f"the package holds no partition image{notes}")
    if contents.installs_files and not wanted:
        own = ",".join(image.name for image in contents.images)
        raise PackageError(
            f"the package is not a block OTA{notes}. --partition {own} gives the images it has"
        )
    images = list(contents.images)
    if source and contents.is_incremental and not contents.installs_files:
        known = {image.name for image in images} | contents.removed
        images += [
            Image(path.stem, None, _UNCHANGED, True, _copy)
            for path in sorted(source.glob("*.img"))
            if path.stem not in known and _SAFE_NAME.fullmatch(path.stem) and path.is_file()
        ]
    names = [image.name for image in images]
    if unknown := [name for name in wanted if name not in names]:
        raise PackageError(
            printable(
                f"the package has no partition {', '.join(unknown)}; it has {', '.join(names)}"
            )
        )
    return [image for image in images if not wanted or image.name in wanted]


def _copy(output: ImageFile, source: SourceImage | None, progress: Progress) -> None:
    assert source is not None
    output.copy(source, progress)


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


def _check_sources(
    contents: Contents, images: list[Image], output: Path, source: Path | None
) -> None:
    files = [f"{image.name}.img" for image in images]
    needed = [name for name, image in zip(files, images, strict=True) if image.needs_source]
    build = source_build(contents.metadata)
    if source is None:
        if needed:
            raise UpdaterError(
                f"the package is incremental: it holds only the changes from {build}. Give "
                f"--source a folder with that build's {', '.join(needed)}, which `ota extract` "
                "makes from its full package"
            )
        return
    if missing := [name for name in needed if not (source / name).exists()]:
        raise UpdaterError(
            f"{source} has no {', '.join(missing)}, and the package is incremental from {build}. "
            "Add that build's images, or pick other partitions with --partition"
        )
    sources = {path.resolve() for path in source.glob("*.img")}
    for name in files:
        if (output / name).resolve() in sources:
            raise UpdaterError(
                f"{output / name} is one of the source's images, which are only read. "
                "Choose another output folder"
            )
