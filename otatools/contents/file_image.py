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
from otatools.contents.unpacking.views import JoinedView, Part, PlainView, Span, SparseView, View
from updater.base.source import FileSource, Progress, ReadableAt, Window
from updater.errors import PackageError
from updater.images.sparse_image import RegionKind, SparseImage, is_sparse_image
from updater.images.super.metadata import GEOMETRY_OFFSETS
from updater.package.kind import HEAD_SIZE, UNOPENED, FileKind, file_kind

FILE_SYSTEMS = frozenset({FileKind.EXT4, FileKind.EROFS, FileKind.F2FS, FileKind.SQUASHFS})
IMAGE_KINDS = FILE_SYSTEMS | {
    *(FileKind.BOOT, FileKind.VENDOR_BOOT, FileKind.VBMETA),
    *(FileKind.SPARSE, FileKind.SUPER, FileKind.VFAT),
}

_MAY_END_UNUSED = FileKind.EXT4, FileKind.F2FS
_MOTOROLA = struct.Struct("<23sxI")  # its magic number, and where the image starts
_MOTOROLA_MAGIC = b"MOTO\x13\x57\x9b\0MOT_PIV"
_MOTOROLA_HEADER_SIZE = 0x20000
_MEDIATEK_MAGIC, _MEDIATEK_SHORT_MAGIC = b"BFBF", b"SSSS"
_MEDIATEK_HEADER_SIZE = 0x4040
_MEDIATEK_SHORT = struct.Struct("<60xI")  # the image's length


class Expanded(NamedTuple):
    view: View
    checksums: tuple[Checksum, ...]
    pieces: SparseView | None = None  # which do not say how many of them there are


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
    if whole.pieces and is_sparse_image(member.head()):
        pieces = [decompressed(reading, whole.pieces[0]), *whole.pieces[1:]]
        if len(pieces) == 1 or _is_sparse(reading, pieces[1]):  # or else one file was cut up
            pieces[1:] = (decompressed(reading, piece) for piece in pieces[1:])
            checksums = dict.fromkeys(one for piece in pieces for one in piece.checksums)
            images = [SparseImage(piece.source, piece.label, lazy=True) for piece in pieces]
            view = _sparse_pieces(reading, images, whole.label)
            overlay = view if isinstance(view, SparseView) else None
            _, number = piece_of(whole.pieces[0].name) or ("", 0)
            if overlay and number and not overlay.covers(0, GEOMETRY_OFFSETS[1]):
                raise PackageError(f"piece 0 of {whole.label} is missing")
            return Expanded(_without_signature(reading, view, whole.label), (*checksums,), overlay)
    if images := _images_in_file(member.source, whole.label):
        view = _sparse_pieces(reading, images, whole.label)
        overlay = view if isinstance(view, SparseView) and len(images) > 1 else None
        if overlay and not overlay.covers(0, GEOMETRY_OFFSETS[1]):
            raise PackageError(f"the first piece of {whole.label} is missing")
    else:
        view, overlay = _unsparsed(reading, _view_of(member.source, whole.label), whole.label), None
    view = _without_signature(reading, view, whole.label)
    if member.omits_zeros:
        view = padded(view, ext4_size(view))
    return Expanded(view, member.checksums, overlay)


def has_signature_header(head: bytes) -> bool:
    return head.startswith((_MOTOROLA_MAGIC, _MEDIATEK_MAGIC, _MEDIATEK_SHORT_MAGIC))


def whole_image(name: str, method: str, image: Expanded, last_span: Span | None = None) -> Image:
    """`last_span` is the last range that this image takes of a super, or of pieces."""
    return Image(
        name,
        image.view.known_size,
        method,
        False,
        partial(_write, image, last_span),
        view=None if image.checksums or image.pieces else image.view,
        checksums=image.checksums,
    )


def padded(view: View, size: int) -> View:
    return JoinedView([Part(0, view.size, view)], size) if size > view.size else view


def _write(
    image: Expanded,
    last_span: Span | None,
    output: ImageFile,
    _source: SourceImage | None,
    progress: Progress,
) -> None:
    if not output.copy(image.view, progress) and last_span:
        output.notes.append(f"{output.name}.img is all zeros: its data may be in another piece")
    if image.pieces and last_span and not image.pieces.covers(last_span[1] - 1, image.pieces.size):
        problem = f"the pieces end before {output.name} does: the last of them"
        kind = file_kind(output.read(0, min(HEAD_SIZE, output.size)))
        if kind not in _MAY_END_UNUSED:
            raise PackageError(f"{problem} is missing")
        from otatools.contents.lost_files import first_file_past

        absent = last_span[1] - image.pieces.end_of_data(*last_span)
        if path := first_file_past(output, kind, output.size - absent):
            raise PackageError(f"{problem} is missing, and with it {printable(path)}")
        output.notes.append(f"{problem} is missing, unless the end of its file system is unused")


def _is_sparse(reading: Reading, piece: Member) -> bool:
    try:
        return is_sparse_image(decompressed(reading, piece).head())
    except PackageError:
        return False


def _view_of(source: ReadableAt, label: str) -> View:
    return source if isinstance(source, View) else PlainView(source, label)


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


def _sparse_pieces(reading: Reading, images: list[SparseImage], label: str) -> View:
    """Each piece skips what the others hold, unless the raw image was cut up first."""
    length = min(GEOMETRY_OFFSETS[1], *(image.size for image in images))
    if len(images) > 1 and length:
        skips = any(next(one.regions()).kind is RegionKind.DONT_CARE for one in images)
        first, second = (image.read(0, length) for image in images[:2])
        if not skips and (first != second or images[0].size != images[-1].size):
            return JoinedView.end_to_end([SparseView(reading, [one], label) for one in images])
    return SparseView(reading, images, label)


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
