"""Opening a package by its path or its URL."""

from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager

from updater.base.source import FileSource, ReadableAt
from updater.package.address import is_web, local_path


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
