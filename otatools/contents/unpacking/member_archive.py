"""Gives members the shape of a package's zip, so that an unzipped or nested one reads the same."""

from collections.abc import Iterator, Mapping

from otatools.contents.unpacking.members import Incomplete, Member
from otatools.contents.unpacking.streams import StoredEntry, Unpacked
from updater.base.source import BytesSource, Window, read_chunks
from updater.errors import PackageError
from updater.package.archive import Archive, ZipEntry
from updater.package.remote import expect_reads


class MemberArchive(Archive):
    def __init__(self, name: str, members: Mapping[str, Member]) -> None:
        self.source = BytesSource(b"")  # there is no one file
        self.name = name
        self.members = members
        self.entries = {
            path: ZipEntry(path, 0, 0, 0, not isinstance(member.source, Unpacked), 0, 0, 0)
            for path, member in members.items()
        }

    def entry(self, name: str) -> ZipEntry:
        """The size is found only now, as that of pieces can take decoding."""
        entry, member = super().entry(name), self.members[name]
        return entry._replace(
            size=0 if isinstance(member.source, Incomplete) else member.source.size
        )

    def window(self, name: str) -> Window:
        """Gives any entry, to be read at any offset. Its CRC may not be checked."""
        source = self._readable(name).source
        size = source.size
        if isinstance(source, StoredEntry):
            return Window(source.source, source.offset, size)
        return Window(source, 0, size)

    def chunks(self, name: str) -> Iterator[bytes]:
        member = self._readable(name)
        size = member.source.size
        expect_reads(member.source, 0, size)
        yield from read_chunks(member.source, 0, size)
        if isinstance(member.source, StoredEntry | Unpacked):
            member.source.verify(None)

    def _readable(self, name: str) -> Member:
        self.entry(name)
        if (member := self.members[name]).obstacle:
            raise PackageError(f"{member.label} cannot be read: {member.obstacle}")
        return member
