"""Tells what kind of package a file is, and hands it to the module for that kind."""

from otatools.contents.contents import Contents
from updater.base.source import ReadableAt
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.layout import PAYLOAD

_PAYLOAD_MAGIC = b"CrAU"
_IMAGE_ALREADY = "there is nothing to take out of it"
# An offset, the bytes there, and what that makes the file.
_OTHER_FILES = (
    (0, b"\x3a\xff\x26\xed", "an Android sparse image: simg2img makes a raw one of it"),
    (0, b"ANDROID!", f"a boot image: {_IMAGE_ALREADY}"),
    (1080, b"\x53\xef", f"an ext4 image: {_IMAGE_ALREADY}"),
    (1024, b"\xe2\xe1\xf5\xe0", f"an EROFS image: {_IMAGE_ALREADY}"),
    (4096, b"gDla", "a super image: lpunpack takes its partitions out"),
    (0, b"OPPOENCRYPT!", "an encrypted ozip: decrypt it to a zip first"),
)


def read_contents(source: ReadableAt, name: str) -> Contents:
    """The result reads from `source`, which must stay open while it is used."""
    start = source.read(0, len(_PAYLOAD_MAGIC))
    if start == _PAYLOAD_MAGIC or (name.endswith(PAYLOAD) and not start.startswith(b"PK")):
        return _payload_contents(source, None)
    archive = _open_zip(source, name)
    if PAYLOAD in archive:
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
        for offset, magic, what in _OTHER_FILES:
            if source.read(offset, len(magic)) == magic:
                raise PackageError(f"{name} is not an update package; it is {what}") from None
        if name.endswith((".new.dat", ".new.dat.br", ".transfer.list", ".patch.dat")):
            raise PackageError(
                f"{name} is one part of a block OTA: give the zip that it came from, "
                "or a zip that holds NAME.transfer.list and NAME.new.dat[.br]"
            ) from None
        raise
