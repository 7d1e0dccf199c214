"""The two forms of a package's location: a path or a URL."""

import os
import re
from urllib.parse import unquote

from updater.errors import PackageError

_SCHEME = re.compile(r"([A-Za-z][A-Za-z0-9+.-]*)://")
_FILE_PREFIX = re.compile(r"^file://(?:localhost(?=/))?", re.IGNORECASE)
_SECRETS = re.compile(r"(?<=://)[^/]*@|[?#].*")


def is_web(location: str) -> bool:
    return location.lower().startswith(("http://", "https://"))


def public_name(location: str) -> str:
    """Drops a URL's password and query, which often grant access, for messages and logs."""
    return _SECRETS.sub("", location) if is_web(location) else location


def local_path(location: str) -> str:
    """A phone takes what follows file:// as it stands; a PC's programs escape it."""
    path, is_url = _FILE_PREFIX.subn("", location)
    if scheme := _SCHEME.match(path):
        raise PackageError(f"{scheme[0]} cannot be read; use a path, file://, http:// or https://")
    return unquote(path) if is_url and not os.path.lexists(path) else path
