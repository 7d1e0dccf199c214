"""Makes an image that a package holds as one patch, such as boot.img.p."""

from otatools.contents.image_files import ImageFile, SourceImage
from otatools.contents.partitions import WrittenPartition
from updater.base.source import Progress
from updater.block.advice import needs_source_build
from updater.block.blocks import sha1
from updater.block.patch_names import Version
from updater.block.whole_patch import MAX_PATCHED_SIZE, patched
from updater.errors import PatchError, UpdaterError
from updater.package.archive import Archive
from updater.package.metadata import read_metadata


def write_patched_image(
    archive: Archive,
    partition: WrittenPartition,
    output: ImageFile,
    source: SourceImage | None,
    _progress: Progress,
) -> None:
    assert source is not None
    image = _patched_image(archive, partition, source)
    output.resize(len(image))
    output.write(0, image)


def _patched_image(archive: Archive, partition: WrittenPartition, source: SourceImage) -> bytes:
    target, patches = partition.write.target, partition.write.patches
    assert target is not None
    for version, entry in patches:
        if (old := _prefix(source, version)) is not None:
            try:
                return patched(old, archive.read(entry, MAX_PATCHED_SIZE), target.sha1)
            except PatchError as error:
                raise PatchError(f"{entry}: {error}") from None
    if (new := _prefix(source, target)) is not None:
        return new
    size, wanted = patches[0].source
    raise UpdaterError(
        f"{source.path}: partition {partition.name} has unexpected contents: its first {size} "
        f"bytes do not have the SHA-1 {wanted}. {needs_source_build(read_metadata(archive))}"
    )


def _prefix(source: SourceImage, version: Version) -> bytes | None:
    """The source may be a dump of the whole partition."""
    if version.size > MAX_PATCHED_SIZE:
        return None
    data = source.read(0, version.size)
    return data if sha1(data) == version.sha1 else None
