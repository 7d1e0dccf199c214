"""The images that an incremental starts from: those of each --source, applied to the one before."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path

from otatools.contents.contents import Contents, Image
from otatools.contents.image_files import ImageFile, SourceImage
from otatools.contents.opening import Opened
from otatools.contents.unpacking.names import without_slot
from otatools.contents.unpacking.views import PlainView
from updater.base.host_io import is_zeros
from updater.base.sizes import KIB
from updater.base.source import FileSource, Progress
from updater.block.advice import source_build
from updater.errors import UpdaterError

ShowProgress = Callable[[str], AbstractContextManager[Progress]]

_TELLING_START = 64 * KIB  # every kind of image has its header there


class OlderBuild:
    def __init__(self, opened: Opened, before: "OlderBuild | None") -> None:
        self.name = opened.name
        self.paths: frozenset[Path] = opened.paths | (before.paths if before else frozenset())
        self._contents: Contents = opened.contents
        self._before = before
        self._images = {one.name: one for one in opened.contents.images if not one.on_request}

    def names(self) -> list[str]:
        inherited = self._before.names() if self._before else []
        gone = self._contents.removed | {without_slot(name) for name in self._images}
        return sorted({*self._images, *(one for one in inherited if without_slot(one) not in gone)})

    def problem(self, name: str) -> str | None:
        """Says why there is no image for a partition, if there is none."""
        if image := self._find(name):
            if not image.needs_source:
                return None
            if self._before:
                return self._before.problem(name)
            return (
                f"{self.name} is itself incremental, from {source_build(self._contents.metadata)}: "
                "give that build as a --source before it"
            )
        for one in self._contents.left_out:
            if one.name == name:
                return f"{self.name} gives no {name}.img: {one.reason}"
        if self._before and name not in self._contents.removed:
            return self._before.problem(name)
        return f"{self.name} has no {name}.img"

    @contextmanager
    def open(self, name: str, folder: Path, show_progress: ShowProgress) -> Iterator[SourceImage]:
        """An image that cannot be read in place is made first, as a scratch file in `folder`."""
        with ExitStack() as stack:
            if not (image := self._find(name)):
                assert self._before is not None
                yield stack.enter_context(self._before.open(name, folder, show_progress))
                return
            path = f"{self.name.rstrip('/')}/{image.name}.img"
            view = image.view
            if view is None:
                descriptor = stack.enter_context(tempfile.TemporaryFile(dir=folder)).fileno()
                file = ImageFile(image.name, descriptor, folder)
                make_image(image, file, self._before, show_progress, path)
                view = PlainView(FileSource(descriptor), path)
            yield SourceImage(view, path)

    def choices(self, name: str) -> list[str]:
        """Names the images that may be a partition's, the likeliest first. A dump has two slots."""
        if not self._find(name):
            return self._before.choices(name) if self._before else [name]
        bare = without_slot(name)
        both = [f"{bare}_a", f"{bare}_b"]
        if {name, bare} & self._images.keys() or not all(one in self._images for one in both):
            return [name]
        return sorted(both, key=lambda one: _is_blank(self._images[one]))

    def _find(self, name: str) -> Image | None:
        """A dump of a phone has the slot in its names, and a package may have it or not."""
        bare = without_slot(name)
        names = name, bare, f"{bare}_a", f"{bare}_b"
        if found := next(filter(None, map(self._images.get, names)), None):
            return found
        return next((one for one in self._images.values() if name in one.aliases), None)


def make_image(
    image: Image, file: ImageFile, older: OlderBuild | None, show_progress: ShowProgress, label: str
) -> None:
    """Of a source with two slots, it takes the one that the package's hashes accept."""
    if not older or not (image.needs_source or image.may_use_source) or older.problem(image.name):
        with show_progress(label) as progress:
            return image.write(file, None, progress)
    choices, failures = older.choices(image.name), []
    for name in choices:
        try:
            opening = older.open(name, file.folder, show_progress)
            with opening as source, show_progress(label) as progress:
                image.write(file, source, progress)
        except UpdaterError as error:
            if len(choices) == 1:
                raise
            failures.append(f"with {name}: {error}")
            file.resize(0)
            file.notes.clear()
        else:
            if len(choices) > 1:
                file.notes.append(f"the source has two slots; {image.name}.img is made from {name}")
            return None
    raise UpdaterError("\n".join([f"neither slot of the source gives {image.name}.img", *failures]))


def _is_blank(image: Image) -> bool:
    return image.view is not None and is_zeros(image.view.read(0, _TELLING_START))
