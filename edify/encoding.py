"""What editors do to a script: other encodings, and other quotation marks."""

import codecs

# Each in UTF-8, and then in Windows-1252.
CURLY_DOUBLE = rb"\xe2\x80[\x9c-\x9f]|(?<![\x80-\xff])[\x93\x94]"
CURLY_CLOSING = rb"\xe2\x80\x9d|(?<![\x80-\xff])\x94"
CURLY_SINGLE = rb"\xe2\x80[\x98\x99]|(?<![\x80-\xff])[\x91\x92]"


def wide_encoding(source: bytes) -> str | None:
    """Names the codec of a script saved as UTF-16 or UTF-32, with a byte-order mark or without."""
    if source.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if source.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    zeros = [byte == 0 for byte in source[:4]]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    if zeros == [True, False, True, False]:
        return "utf-16-be"
    return None
