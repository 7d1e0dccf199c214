"""Configuration files as editors save them."""

import codecs

from edify.encoding import wide_encoding
from edify.text import to_text


def decode_lines(data: bytes) -> list[str]:
    """Returns the lines of a file in UTF-8 or UTF-16, with or without a BOM, with any line ends."""
    if encoding := wide_encoding(data):
        text = data.decode(encoding, "replace")
    else:
        text = to_text(data.removeprefix(codecs.BOM_UTF8))
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def parse_properties(data: bytes) -> dict[str, str]:
    """Reads KEY=VALUE lines as in a build.prop. A later line wins; others are skipped."""
    properties = {}
    for line in decode_lines(data):
        key, equals, value = line.strip().partition("=")
        if equals and not key.startswith("#"):
            properties[key.strip()] = value.strip()
    return properties
