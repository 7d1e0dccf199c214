"""Opening a package by its path or its URL."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager

from updater.base.source import FileSource, ReadableAt
from updater.package.address import is_web, local_path


@contextmanager
def open_location(
    location: str,
    http_headers: Mapping[str, str] | None = None,
    *,
    proxy: str | None = None,
    retries: int | None = None,
    on_wait: Callable[[str], None] = lambda _why: None,
) -> Iterator[ReadableAt]:
    """Opens a path or a URL. The other arguments are for HttpSource."""
    if is_web(location):
        from updater.package.http_source import HttpSource

        remote = HttpSource(location, http_headers, proxy=proxy, retries=retries, on_wait=on_wait)
        with closing(remote):
            yield remote
    else:
        with FileSource.open(local_path(location)) as file:
            yield file
