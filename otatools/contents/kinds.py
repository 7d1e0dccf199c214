"""Tells what kind of package a file is, and hands it to the module for that kind."""

from otatools.contents.contents import Contents
from updater.base.source import ReadableAt
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.kind import ZIPS, FileKind, explain, is_ab, kind_of
from updater.package.layout import PAYLOAD
from updater.package.metadata import read_metadata

_NEXT_STEP = {
    **dict.fromkeys(
        (FileKind.BOOT, FileKind.EXT4, FileKind.EROFS, FileKind.F2FS),
        "There is nothing to take out of it",
    ),
    FileKind.SPARSE: "simg2img makes a raw one of it",
    FileKind.SUPER: "lpunpack takes its partitions out",
    FileKind.OZIP: "Decrypt it to a zip first",
}


def read_contents(source: ReadableAt, name: str) -> Contents:
    """The result reads from `source`, which must stay open while it is used."""
    kind = kind_of(source)
    if kind is FileKind.PAYLOAD or (name.endswith(PAYLOAD) and kind not in ZIPS):
        return _payload_contents(source, None)
    archive = _open_zip(source, name)
    if is_ab(archive, read_metadata(archive)):
        return _payload_contents(source, archive)
    from otatools.contents.scripted import scripted_contents

    return scripted_contents(archive)


def _payload_contents(source: ReadableAt, archive: Archive | None) -> Contents:
    from otatools.contents.payload import payload_contents
    from updater.package.payload.locate import FoundPayload, payload_in_zip

    return payload_contents(payload_in_zip(archive) if archive else FoundPayload(source))


def _open_zip(source: ReadableAt, name: str) -> Archive:
    try:
        return Archive(source, name)
    except PackageError:
        if kind_of(source) in _NEXT_STEP:
            what = explain(source, _NEXT_STEP)
            raise PackageError(f"{name} is not an update package; {what}") from None
        if name.endswith((".new.dat", ".new.dat.br", ".transfer.list", ".patch.dat")):
            raise PackageError(
                f"{name} is one part of a block OTA: give the zip that it came from, "
                "or a zip that holds NAME.transfer.list and NAME.new.dat[.br]"
            ) from None
        raise
