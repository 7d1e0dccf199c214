"""Opening a package by its path or its URL."""

import os
import re
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from typing import Protocol, runtime_checkable
from urllib.parse import unquote

from updater.base.source import FileSource, ReadableAt, Window
from updater.errors import PackageError

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")
_FILE_PREFIX = re.compile(r"^file://(?:localhost(?=/))?", re.IGNORECASE)
_SECRETS = re.compile(r"(?<=://)[^/]*@|[?#].*")


@runtime_checkable
class Remote(Protocol):
    """A source whose reads cost requests, and can wait for long."""

    def expect(self, offset: int, length: int) -> None: ...

    def abort(self) -> None: ...


def is_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def public_name(location: str) -> str:
    """For messages and logs: a URL's password and query often grant access."""
    return _SECRETS.sub("", location) if is_web(location) else location


def local_path(location: str) -> str:
    """A phone takes what follows file:// as it stands; a PC's programs escape it."""
    path, is_url = _FILE_PREFIX.subn("", location)
    if scheme := _SCHEME.match(path):
        raise PackageError(f"{scheme[0]} cannot be read; use a path, file://, http:// or https://")
    return unquote(path) if is_url and not os.path.lexists(path) else path


@contextmanager
def open_location(
    location: str, http_headers: Mapping[str, str] | None = None
) -> Iterator[ReadableAt]:
    if is_web(location):
        from updater.package.http_source import HttpSource

        with closing(HttpSource(location, http_headers)) as remote:
            yield remote
    else:
        with FileSource.open(local_path(location)) as file:
            yield file


def is_remote(source: ReadableAt) -> bool:
    return is_remote(source.source) if isinstance(source, Window) else isinstance(source, Remote)


def expect_reads(source: ReadableAt, offset: int, length: int) -> None:
    """Says that this range is about to be read in order, so that one request can fetch it."""
    if isinstance(source, Window):
        expect_reads(source.source, source.offset + offset, min(length, source.size - offset))
    elif isinstance(source, Remote):
        source.expect(offset, length)


def abort_reads(source: ReadableAt) -> None:
    """From another thread: ends a read that is waiting for a server, and refuses later ones."""
    if isinstance(source, Window):
        abort_reads(source.source)
    elif isinstance(source, Remote):
        source.abort()
