"""Says what kind of file something is, and whether a package is an A/B update."""

from collections.abc import Container, Mapping
from pathlib import Path

from keys.file_kinds import ANY_KIND, HEAD_SIZE, FileKind, describe_file, file_kind, kind_by_name
from updater.base.source import FileSource, ReadableAt
from updater.package.layout import PAYLOAD, UPDATE_BINARY

__all__ = ["HEAD_SIZE", "FileKind", "file_kind", "kind_by_name"]

ZIPS = frozenset({FileKind.ZIP, FileKind.EMPTY_ZIP, FileKind.SPLIT_ZIP})

# What may hold images, and no command opens, with the way to go on.
UNOPENED = {
    **dict.fromkeys((FileKind.SEVEN_ZIP, FileKind.RAR), "Unpack it first"),
    **dict.fromkeys(
        (FileKind.KDZ, FileKind.PAC, FileKind.HUAWEI_APP, FileKind.ROCKCHIP, FileKind.SIN),
        "Unpack it first, with a tool for that format",
    ),
    **dict.fromkeys((FileKind.OFP, FileKind.SAMSUNG_ENCRYPTED), "Decrypt it first"),
    FileKind.OZIP: "Decrypt it to a zip first",
    FileKind.SPLIT_ZIP: "Join its parts first, with `zip -s 0`",
}

_PACKED = (
    *(FileKind.GZIP, FileKind.XZ, FileKind.LZMA, FileKind.BZIP2, FileKind.ZSTD),
    *(FileKind.LZ4, FileKind.LEGACY_LZ4, FileKind.TAR),
)
_IMAGES = FileKind.PAYLOAD, FileKind.BOOT, FileKind.SPARSE, FileKind.SUPER
_DOWNLOADS = frozenset({*ZIPS, *UNOPENED, *_PACKED, *_IMAGES})
_NEXT_STEP = {
    **dict.fromkeys(_PACKED, "Unpack it first"),
    **UNOPENED,
    FileKind.WEB_PAGE: "Download it again",
    FileKind.LFS_POINTER: "Fetch the file with `git lfs pull`",
}


def kind_of(source: ReadableAt, among: Container[FileKind] = ANY_KIND) -> FileKind:
    return file_kind(source.read(0, HEAD_SIZE), among)


def explain(source: ReadableAt, next_steps: Mapping[FileKind, str] | None = None) -> str:
    """Says what a file is and what to do with it: "it is a gzip file. Unpack it first"."""
    head = source.read(0, HEAD_SIZE)
    step = {**_NEXT_STEP, **(next_steps or {})}.get(file_kind(head))
    return f"it is {describe_file(head)}" + (f". {step}" if step else "")


def is_zip(path: Path) -> bool:
    """Also holds for a damaged zip and any other download, which are not taken for scripts."""
    if not path.is_file():
        return False
    with FileSource.open(path) as file:
        kind = kind_by_name(path.name) or kind_of(file)
    return path.suffix.lower() == ".zip" or kind in _DOWNLOADS


def is_ab(entries: Container[str], metadata: Mapping[str, str]) -> bool:
    """Tells whether a zip is for update_engine. An edify zip may carry some other payload.bin."""
    return PAYLOAD in entries and (metadata.get("ota-type") == "AB" or UPDATE_BINARY not in entries)
