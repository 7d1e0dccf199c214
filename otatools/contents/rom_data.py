"""NAME.new.dat as ROMs ship it: in any common compression, whatever its name says."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

from otatools.contents.unpacking.compression import BROTLI, SUFFIXES, compression_of, decompress
from otatools.contents.unpacking.members import Incomplete, Member
from otatools.contents.unpacking.names import uncompressed_name
from otatools.contents.unpacking.streams import damaged
from updater.base.threads import read_ahead
from updater.block.new_data import NewData, open_new_data
from updater.block.ranges import BLOCK_SIZE
from updater.errors import PatchError
from updater.package.archive import Archive
from updater.package.kind import UNOPENED, FileKind, explain, file_kind

_CHUNKS_PAST_THE_END = 64


def new_data_entry(archive: Archive, name: str) -> str | None:
    """Finds the entry of that name, or else its data in another compression or in none."""
    plain = uncompressed_name(name)
    names = name, plain, *(plain + suffix for suffix in (*SUFFIXES, ".7z", ".zip"))
    return next(filter(archive.__contains__, names), None)


def obstacle_of(new_data: Member) -> str:
    """Says why the data cannot be read, if it is encrypted or in an archive."""
    if new_data.obstacle or isinstance(new_data.source, Incomplete):
        return new_data.obstacle
    kind = file_kind(new_data.head())
    is_archive = kind in UNOPENED or kind is FileKind.ZIP
    may_be_blocks = new_data.name.endswith(".dat") and kind is not FileKind.OZIP
    if is_archive and not (may_be_blocks and not new_data.source.size % BLOCK_SIZE):
        return explain(new_data.source, {FileKind.ZIP: "Unpack it first"})
    return ""


@contextmanager
def open_rom_data(archive: Archive, stated_name: str, needed: int) -> Iterator[NewData]:
    if not needed:
        yield NewData(iter(()), stated_name, 0)
        return
    name = new_data_entry(archive, stated_name) or stated_name
    compression = _compression(archive, name, needed)
    if compression == (BROTLI if name.endswith(".br") else None):  # as a phone takes it
        with open_new_data(archive, name, needed) as data:
            yield data
        return
    chunks = decompress(compression, archive.chunks(name)) if compression else archive.chunks(name)
    with read_ahead(_naming(name, chunks)) as ahead:
        yield NewData(ahead, name, needed)
        for _ in islice(ahead, _CHUNKS_PAST_THE_END):  # the checksum is at the end
            pass


def _compression(archive: Archive, name: str, needed: int) -> str | None:
    """Plain blocks may start with any magic number, so their size counts too."""
    size, head = archive.entry(name).size, next(archive.chunks(name), b"")
    says_packed = not name.endswith(".dat")
    if size >= needed and not size % BLOCK_SIZE and not says_packed:
        compression = compression_of(head, name)
        is_packed = size > needed and compression and _decodes(compression, archive, name, needed)
        return compression if is_packed else None
    if compression := compression_of(head, ""):
        return compression
    if (name.endswith(".br") and size != needed) or _decodes(BROTLI, archive, name, needed):
        return BROTLI
    if says_packed and size != needed:
        raise damaged(name, "it is in no compression that is known")
    return None


def _decodes(compression: str, archive: Archive, name: str, needed: int) -> bool:
    """Tries all that is needed, as the start of other data can pass for brotli."""
    try:
        for chunk in decompress(compression, archive.chunks(name)):
            if (needed := needed - len(chunk)) <= 0:
                return True
    except PatchError:
        pass
    return False


def _naming(name: str, chunks: Iterator[bytes]) -> Iterator[bytes]:
    try:
        yield from chunks
    except PatchError as error:
        raise damaged(name, str(error)) from None
