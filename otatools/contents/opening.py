"""Opens what a user names: a file, the pieces beside it, a folder or a URL."""

import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from otatools.contents.candidates import Candidate
from otatools.contents.contents import Contents
from otatools.contents.file_image import IMAGE_KINDS, has_signature_header
from otatools.contents.search import Search
from otatools.contents.unpacking.compression import compression_of
from otatools.contents.unpacking.members import Member, folder_members, host_member
from otatools.contents.unpacking.pieces import piece_of
from otatools.contents.unpacking.streams import Reading
from updater.base.source import ReadableAt
from updater.errors import PackageError
from updater.images.super.op_list import OP_LIST_NAME
from updater.package.address import is_web, local_path, public_name
from updater.package.kind import UNOPENED, FileKind, explain, file_kind, kind_by_name
from updater.package.layout import PAYLOAD, layout_problem
from updater.package.location import open_location
from updater.package.zip_directory import read_entries

_BLOCK_PART = re.compile(r"(.+)\.(?:transfer\.list|(?:new|patch)\.dat(?:\.\w+){0,2})")
_OPENED = {
    FileKind.ZIP,
    FileKind.TAR,
    FileKind.PAYLOAD,
    FileKind.COW,
    FileKind.SPARSE,
    FileKind.SUPER,
}
_NEXT_STEP = dict.fromkeys(IMAGE_KINDS, "There is nothing to take out of it")


class Request(NamedTuple):
    """Says how to open an input. The defaults find every image, as cheaply as can be."""

    wanted: Collection[str] = ()  # once these are found, no more is opened
    output: Path | None = None  # scratch files go there, and it is not part of an input folder
    http_headers: Mapping[str, str] | None = None
    on_wait: Callable[[str], None] = lambda _why: None  # is told why a server is waited for
    measure: bool = False  # decodes the images whose size nothing else tells
    is_source: bool = False  # a lone image will do, and a folder's own NAME.img are all there is


class Opened(NamedTuple):
    name: str
    contents: Contents
    file: ReadableAt | None  # unless it is several
    size: int
    paths: frozenset[Path]  # of the files on this machine that are read


@contextmanager
def open_contents(location: str, request: Request) -> Iterator[Opened]:
    name = public_name(location)
    path = None if is_web(location) else Path(local_path(location))
    with Reading(request.output) as reading:
        search = Search(reading, request.wanted, request.measure)
        if path and (members := _several_files(path, request)) is not None:
            folder = path if path.is_dir() else path.parent
            search.add_members(name, members)
            if not (contents := search.result()):
                raise PackageError(f"{name} holds no partition image, package or archive of them")
            paths = frozenset((folder / member.name).resolve() for member in members)
            yield Opened(name, contents, None, sum(one.source.size for one in members), paths)
            return
        file = reading.enter_context(
            open_location(location, request.http_headers, on_wait=request.on_wait)
        )
        contents = _read_file(search, file, name, request.is_source)
        yield Opened(name, contents, file, file.size, frozenset([path.resolve()] if path else ()))


def _several_files(path: Path, request: Request) -> list[Member] | None:
    if path.is_dir():
        own = [one for one in sorted(path.glob("*.img*")) if one.is_file() and request.is_source]
        if any(one.suffix == ".img" for one in own) and not any(path.glob("*.transfer.list")):
            return [host_member(one, one.name) for one in own if not one.name.startswith(".")]
        return folder_members(path, [request.output] if request.output else [])
    if not (family := _family(path.name)):
        return None
    names = [name for name in sorted(os.listdir(path.parent)) if _family(name) == family]
    names += {"blocks": [OP_LIST_NAME], "pieces": ["super_map.csv"]}[family[0]]
    return [host_member(path.parent / one, one) for one in names if (path.parent / one).is_file()]


def _family(name: str) -> tuple[str, str] | None:
    """Gives the same for all the files that are of no use without one another."""
    if match := _BLOCK_PART.fullmatch(name):
        return "blocks", match[1]
    return ("pieces", piece[0]) if (piece := piece_of(name)) else None


def _read_file(search: Search, source: ReadableAt, name: str, is_source: bool) -> Contents:
    member = Member(name.rpartition("/")[2], name, source)
    head = member.head()
    kind = kind_by_name(name) or file_kind(head)
    if kind in UNOPENED:
        raise PackageError(f"{name} cannot be opened: it is {kind.value}. {UNOPENED[kind]}")
    if _family(member.name) and kind is not FileKind.ZIP:
        raise PackageError(f"{name} is one of several files. Download them all to one folder")
    candidate = Candidate.of(member)
    is_wrapped = compression_of(head, name) or has_signature_header(head)
    if kind in _OPENED or is_wrapped or (is_source and candidate.is_image):
        search.add_file(candidate, {})
    if contents := search.result():
        return contents
    if kind in IMAGE_KINDS:
        raise PackageError(f"{name} is not an update package; {explain(source, _NEXT_STEP)}")
    if kind is FileKind.TAR or is_wrapped:
        raise PackageError(f"{name} holds no partition image, package or archive of them")
    if name.endswith(PAYLOAD):
        from updater.package.payload.container import read_payload_metadata

        read_payload_metadata(source)
    raise PackageError(layout_problem(name, read_entries(source, name)) or f"{name} holds no image")
