"""The raw image in a file that holds one whole: plain, sparse, in pieces or behind a signature."""

import struct
from functools import partial
from typing import NamedTuple

from edify.text import printable
from otatools.contents.contents import Image
from otatools.contents.image_files import ImageFile, SourceImage, ext4_size
from otatools.contents.unpacking.compression import SUFFIXES, compression_of
from otatools.contents.unpacking.members import HostFile, Member
from otatools.contents.unpacking.names import is_image_name
from otatools.contents.unpacking.pieces import MAX_PIECES, piece_of
from otatools.contents.unpacking.streams import Checksum, Reading, damaged
from otatools.contents.unpacking.views import (
    JoinedView,
    Part,
    PiecesView,
    PlainView,
    Span,
    SparseView,
    View,
)
from updater.base.source import FileSource, Progress, ReadableAt, Window
from updater.errors import PackageError
from updater.images.sparse_image import RegionKind, SparseImage, is_sparse_image
from updater.images.super.metadata import GEOMETRY_OFFSETS
from updater.package.kind import HEAD_SIZE, UNOPENED, FileKind, file_kind

FILE_SYSTEMS = frozenset({FileKind.EXT4, FileKind.EROFS, FileKind.F2FS, FileKind.SQUASHFS})
IMAGE_KINDS = FILE_SYSTEMS | {
    *(FileKind.BOOT, FileKind.VENDOR_BOOT, FileKind.VBMETA),
    *(FileKind.SPARSE, FileKind.SUPER, FileKind.SUPER_EMPTY, FileKind.VFAT),
}

_MOTOROLA = struct.Struct("<23sxI")  # its magic number, and where the image starts
_MOTOROLA_MAGIC = b"MOTO\x13\x57\x9b\0MOT_PIV"
_MOTOROLA_HEADER_SIZE = 0x20000
_MEDIATEK_MAGIC, _MEDIATEK_SHORT_MAGIC = b"BFBF", b"SSSS"
_MEDIATEK_HEADER_SIZE = 0x4040
_MEDIATEK_SHORT = struct.Struct("<60xI")  # the image's length


class Expanded(NamedTuple):
    view: View
    checksums: tuple[Checksum, ...]
    in_pieces: bool = False  # of which one may be missing


def decompressed(reading: Reading, member: Member) -> Member:
    """Takes off every compression, but for one that is part of the image, as a ramdisk's is."""
    while compression := compression_of(member.head(), member.name):
        inner = member.unpacked(reading, compression)
        if is_image_name(member.name) and not member.name.lower().endswith(SUFFIXES):
            try:
                if file_kind(inner.head()) not in {*IMAGE_KINDS, FileKind.PAYLOAD}:
                    break
            except PackageError:
                break
        member = inner
    says_packed = member.name.lower().endswith(SUFFIXES) and is_image_name(member.name)
    if says_packed and file_kind(member.head()) not in {*IMAGE_KINDS, *UNOPENED}:
        raise damaged(member.label, "it is in no compression that is known")
    return member


def expand(reading: Reading, whole: Member, member: Member) -> Expanded:
    """`member` is `whole` after `decompressed`."""
    source, label, checksums = member.source, whole.label, member.checksums
    if pieces := _sparse_files(reading, whole, member):
        images = [SparseImage(piece.source, piece.label, lazy=True) for piece in pieces]
        checksums = tuple(dict.fromkeys(one for piece in pieces for one in piece.checksums))
        _, number = piece_of(whole.pieces[0].name) or ("", 0)
        may_lack_start = number > 0
    else:
        images = _images_in_file(source, label)
        may_lack_start = len(images) > 1
    if pieces or len(images) > 1:
        view = _joined(reading, images, label)
    elif images:
        view = SparseView(reading, images, label)
    else:
        plain = source if isinstance(source, View) else PlainView(source, label)
        view = _unsparsed(reading, plain, label)
    if isinstance(view, PiecesView) and may_lack_start and not view.has_start():
        raise PackageError(f"the first piece of {label} is missing")
    image = _without_signature(reading, view, label)
    if member.omits_zeros:
        image = padded(image, ext4_size(image))
    return Expanded(image, checksums, isinstance(view, PiecesView))


def has_signature_header(head: bytes) -> bool:
    return head.startswith((_MOTOROLA_MAGIC, _MEDIATEK_MAGIC, _MEDIATEK_SHORT_MAGIC))


def whole_image(name: str, method: str, image: Expanded, is_logical: bool = False) -> Image:
    return Image(
        name,
        image.view.known_size,
        method,
        False,
        partial(_write, image.view, is_logical or image.in_pieces),
        view=None if image.checksums or image.in_pieces else image.view,
        checksums=image.checksums,
    )


def padded(view: View, size: int) -> View:
    return JoinedView([Part(0, view.size, view)], size) if size > view.size else view


def _write(
    view: View,
    doubts_zeros: bool,
    output: ImageFile,
    _source: SourceImage | None,
    progress: Progress,
) -> None:
    if not output.copy(view, progress) and doubts_zeros:
        output.notes.append(f"{output.name}.img is all zeros: its data may be in another piece")
    if gaps := sorted(view.gaps(0, output.size)):
        _check_gaps(output, gaps)


def _check_gaps(output: ImageFile, gaps: list[Span]) -> None:
    """Only a super and the file systems that are made with room to spare leave parts unwritten."""
    kind = file_kind(output.read(0, min(HEAD_SIZE, output.size)))
    start, end = gaps[0]
    problem = f"no piece holds bytes {start} to {end} of {output.name}: one is missing"
    if kind in (FileKind.EXT4, FileKind.F2FS):
        from otatools.contents.lost_files import first_lost_file

        if path := first_lost_file(output, kind, gaps):
            raise PackageError(f"{problem}, and with it {printable(path)}")
    elif kind is not FileKind.SUPER:
        raise PackageError(problem)
    elif end == output.size:
        return
    output.notes.append(f"{problem}, unless that part is unused")


def _sparse_files(reading: Reading, whole: Member, member: Member) -> list[Member]:
    """Gives the pieces, if each is a sparse image. Otherwise one file was cut up, or none."""
    if not whole.pieces or not is_sparse_image(member.head()):
        return []
    if len(whole.pieces) > 1 and not _is_sparse(reading, whole.pieces[1]):
        return []
    return [decompressed(reading, piece) for piece in whole.pieces]


def _is_sparse(reading: Reading, piece: Member) -> bool:
    try:
        return is_sparse_image(decompressed(reading, piece).head())
    except PackageError:
        return False


def _images_in_file(source: ReadableAt, label: str) -> list[SparseImage]:
    """Finds a sparse image, or pieces that `cat` joined, where it is cheap to skip to the next."""
    images: list[SparseImage] = []
    offset = 0
    while isinstance(source, FileSource | HostFile) and is_sparse_image(source.read(offset, 4)):
        if len(images) == MAX_PIECES:
            raise PackageError(f"{label} has more than the limit of {MAX_PIECES} pieces")
        rest = Window(source, offset, source.size - offset) if offset else source
        images.append(SparseImage(rest, label, lazy=True, may_be_followed=True))
        try:
            offset += images[-1].stored_size()
        except PackageError:  # it is raised again by whatever reads that far
            break
    return images


def _joined(reading: Reading, images: list[SparseImage], label: str) -> View:
    """Each piece skips what the others hold, unless the raw image was cut up first."""
    length = min(GEOMETRY_OFFSETS[1], *(image.size for image in images))
    if len(images) > 1 and length:
        skips = any(next(one.regions()).kind is RegionKind.DONT_CARE for one in images)
        first, second = (image.read(0, length) for image in images[:2])
        if not skips and (first != second or images[0].size != images[-1].size):
            return JoinedView.end_to_end([SparseView(reading, [one], label) for one in images])
    return PiecesView(reading, images, label)


def _unsparsed(reading: Reading, view: View, label: str) -> View:
    if is_sparse_image(view.read(0, HEAD_SIZE)):
        return SparseView(reading, [SparseImage(view, label, lazy=True)], label)
    return view


def _without_signature(reading: Reading, view: View, label: str) -> View:
    """Motorola and MediaTek put a header before an image, which the flashing takes off."""
    head = view.read(0, HEAD_SIZE).ljust(HEAD_SIZE, b"\0")
    length = None
    if head.startswith(_MOTOROLA_MAGIC):
        starts = [_MOTOROLA.unpack_from(head)[1], _MOTOROLA_HEADER_SIZE]
    elif head.startswith(_MEDIATEK_MAGIC):
        starts = [_MEDIATEK_HEADER_SIZE]
    elif head.startswith(_MEDIATEK_SHORT_MAGIC):
        starts, length = [_MEDIATEK_SHORT.size], _MEDIATEK_SHORT.unpack_from(head)[0]
    else:
        return view
    for start in starts:
        if file_kind(view.read(start, HEAD_SIZE)) in IMAGE_KINDS:
            size = length or view.size - start
            return _unsparsed(reading, JoinedView([Part(0, size, view, start)], size), label)
    return view
