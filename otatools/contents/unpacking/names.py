"""What the names of files in firmware say of them."""

import posixpath
import re

from otatools.contents.unpacking.compression import SUFFIXES

TRANSFER_LIST = ".transfer.list"

_IMAGE = re.compile(
    r"(?P<stem>.+?)(?:[-_](?:verified|sign))?(?:\.(?:raw|emmc|sparse))?"
    r"\.(?:img(?:\.(?:ext4|raw|sparse))?|simg|image|raw|ext4|erofs|squashfs|bin|mbn|m?elf|fv)",
    re.IGNORECASE,
)
_ARCHIVE = re.compile(r".+\.(?:zip|ozip|ftf|7z|rar|tar(?:\.md5)?|t[gx]z|tbz2?)", re.IGNORECASE)
_NEVER_IMAGE = re.compile(
    r".*\.(?:apex|apk|bat|cfg|cmd|conf|csv|dll|exe|html|ini|jar|json|log|map|md|mf|pb|pdf|pit|png"
    r"|prop|py|rsa|sf|sh|so|txt|xml)|(?:.*/)?file_contexts\.bin",
    re.IGNORECASE,
)
_SLOT = re.compile(r"_[ab]$")
_UNSAFE = re.compile(r"[^A-Za-z0-9_.+-]+")
_LONGEST_NAME = 100


def uncompressed_name(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(SUFFIXES) else name


def is_image_name(name: str) -> bool:
    return bool(_IMAGE.fullmatch(posixpath.basename(uncompressed_name(name))))


def is_archive_name(name: str) -> bool:
    return bool(_ARCHIVE.fullmatch(uncompressed_name(name)))


def is_never_image(name: str) -> bool:
    return bool(_NEVER_IMAGE.fullmatch(name))


def image_stem(name: str) -> str:
    """Gives "system" for images/system.img.ext4.lz4."""
    base = posixpath.basename(uncompressed_name(name))
    return match["stem"] if (match := _IMAGE.fullmatch(base)) else base


def without_slot(name: str) -> str:
    return _SLOT.sub("", name)


def file_safe(name: str) -> str:
    """Makes a name that can only be a visible file in the folder at hand."""
    return _UNSAFE.sub("_", name).lstrip(".+-")[:_LONGEST_NAME] or "image"
