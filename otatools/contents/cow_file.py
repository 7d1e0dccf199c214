"""A Virtual A/B snapshot's COW file, as the partition that its merge would leave."""

import posixpath
import re
from functools import partial

import numpy as np

from otatools.contents.contents import Contents, Fact, Image
from otatools.contents.image_files import ImageFile, SourceImage
from updater.base.block_device import CHUNK_SIZE
from updater.base.source import BytesSource, Progress, ReadableAt
from updater.errors import UpdaterError
from updater.images.cow.format import Compression, Operation
from updater.images.cow.reader import Cow, read_cow
from updater.images.cow.view import SnapshotView
from updater.package.metadata import PackageMetadata

# As people name one, and as a device does: system_b-cow, system_b-cow-img.img.0000.
_DECORATION = re.compile(r"(?:(?:_[ab])?-cow(?:-img)?)?(?:\.(?:cow|img|bin))?(?:\.0000)?$")
_NO_SIZE = (
    "a COW does not record its partition's size or hash. The image is as long as the source, or "
    "as the COW's last block needs, and is not verified"
)


def cow_contents(source: ReadableAt, name: str) -> Contents:
    cow = read_cow(source, name)
    cow.check()
    covered = int(cow.rows["blocks"].sum()) * cow.header.block_size
    needs_source = bool(cow.source_size or cow.header.merged) or covered < cow.image_size
    image = Image(
        _DECORATION.sub("", posixpath.basename(name), count=1),
        None if needs_source else cow.image_size,
        f"{len(cow.rows)} operations",
        needs_source,
        partial(_write, cow),
        may_use_source=True,
    )
    description = f"Virtual A/B snapshot, COW version {cow.header.version}"
    needs = {"source_bytes": cow.source_size} if cow.source_size else {}
    return Contents(
        "cow",
        description,
        PackageMetadata(),
        [image],
        needs=needs,
        details=_details(cow),
        notes=[_NO_SIZE],
    )


def _details(cow: Cow) -> dict[str, Fact]:
    header, rows = cow.header, cow.rows
    kinds, counts = np.unique(rows["type"], return_counts=True)
    compression = max(header.compression, int(rows["compression"].max(initial=0)))
    details: dict[str, Fact] = {
        "version": header.version,
        "block_size": header.block_size,
        "compression": Compression(compression).name.lower(),
        "operations": {
            Operation(k).name.lower(): str(n) for k, n in zip(kinds, counts, strict=True)
        },
        "merged_operations": header.merged,
        "sequence_length": len(cow.sequence),
        "labels": list(map(str, sorted(cow.labels))),
        "written_end_bytes": cow.image_size,
        "scratch_bytes": header.scratch_size,
        "used_bytes": cow.end.data_offset,
    }
    if header.version == 2:
        return details | {"cluster_operations": header.cluster_size}
    return details | {"largest_unit_bytes": header.unit_size}


def _write(cow: Cow, output: ImageFile, source: SourceImage | None, progress: Progress) -> None:
    old: ReadableAt = source or BytesSource(b"")
    if old.size < cow.source_size:
        raise UpdaterError(
            f"the source's {output.name} has {old.size} bytes, and {cow.name} reads up to byte "
            f"{cow.source_size} of it. Give the image of the build that the update started from"
        )
    output.resize(max(cow.image_size, old.size))
    view = SnapshotView(output.name, output.size, cow, old, old)
    for index, chunk in enumerate(view.chunks()):
        output.write(index * CHUNK_SIZE, chunk)
        progress(index * CHUNK_SIZE / output.size)
