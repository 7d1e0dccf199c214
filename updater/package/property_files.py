"""The metadata's lists of NAME:OFFSET:SIZE, by which a phone streams entries with no directory."""

import posixpath
import re
from collections.abc import Iterator, Mapping

from updater.package.layout import PAYLOAD
from updater.package.metadata import METADATA_ENTRY
from updater.package.zip_format import ZipEntry

PAYLOAD_METADATA = "payload_metadata.bin"  # the head of the payload, and no entry of its own

_PLACE = re.compile(r"([^:,\s]+):([0-9]{1,20}):([0-9]{1,20})")


def stale_places(metadata: Mapping[str, str], entries: Mapping[str, ZipEntry]) -> Iterator[str]:
    """Yields, for each list that no longer matches the zip, its first wrong place in words."""
    for key in filter(lambda key: key.endswith("property-files"), metadata):
        for name, offset, size in _PLACE.findall(metadata[key]):
            beside_metadata = entries.get(posixpath.join(posixpath.dirname(METADATA_ENTRY), name))
            is_head = name == PAYLOAD_METADATA
            entry = beside_metadata or entries.get(PAYLOAD if is_head else name)
            if entry is None:
                found = "the zip has no such entry"
            elif entry.data_offset != int(offset) or not (is_head or entry.size == int(size)):
                found = f"it is at {entry.data_offset}, with {entry.size}"
            elif not entry.is_stored and key != "ota-property-files":
                found = "it is compressed"
            else:
                continue
            yield f"{key} puts {name} at offset {offset}, with {size} bytes, and {found}"
            break
