"""How the patch functions name a partition: EMMC:DEVICE:SIZE:SHA1[:SIZE:SHA1...], or MTD:NAME:...

A partition does not know how long its image is, so each pair gives a length that it may have, and
the hash of that many bytes.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from edify.text import printable
from updater.errors import PackageError

_SIZE = re.compile(r"[0-9]{1,19}")
_SHA1 = re.compile(r"([0-9a-fA-F]{40})(?::.*)?", re.DOTALL)  # old scripts add ":patch-file"


class Version(NamedTuple):
    size: int
    sha1: str


@dataclass(frozen=True)
class PartitionName:
    location: str
    versions: tuple[Version, ...] = ()


def parse_name(text: str) -> PartitionName | str:
    """Parses the name of a partition, and takes anything else for the path of a file."""
    if not text.startswith(("EMMC:", "MTD:")):
        return text
    _, location, *fields = text.split(":")
    sizes, hashes = fields[::2], fields[1::2]
    if not location or len(sizes) != len(hashes) or not all(map(_SIZE.fullmatch, sizes)):
        raise PackageError(
            f'Failed to parse "{printable(text[:200])}": write EMMC:DEVICE:SIZE:SHA1, '
            "with a further :SIZE:SHA1 for each other image that it may hold"
        )
    return PartitionName(location, tuple(map(Version, map(int, sizes), map(parse_sha1, hashes))))


def parse_sha1(text: str) -> str:
    if not (match := _SHA1.fullmatch(text)):
        raise PackageError(f'"{printable(text[:60])}" is not a SHA-1, which has 40 hex digits')
    return match[1].lower()
