"""What differs between the updaters and the recoveries of Android's releases.

This table and the releases that each function declares serve both `edify check` and a run. They
follow the tags of AOSP's bootable/recovery. docs/reference/functions.md is generated from both.
"""

import re
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from edify.numbers import leading_float, leading_int, parse_float, parse_int
from edify.registry import Function, Releases
from updater.package.archive import Archive
from updater.package.bundled import BundledUpdater
from updater.package.zip_format import DOS_HOST, UNIX_HOST


class Behaviour(Enum):
    """Each member has its releases, whether it holds for an unknown release, and a description."""

    FILE_CHANGES_ABORT = Releases(4.1), True, "`set_perm` and `symlink` abort when they fail"
    METADATA_NEEDS_FILE = Releases(8), True, "`set_metadata` aborts on a missing file"
    SYMLINK_MAKES_PARENTS = Releases(4.2), True, "`symlink` makes missing folders"
    SYMLINK_GIVES_FALSE = Releases(last=7.1), False, '`symlink` returns "" when it succeeds'
    RENAME_MAKES_PARENTS = Releases(5), True, "`rename` makes missing folders, and can be repeated"
    READ_FILE_ABORTS = Releases(last=4.3), False, "`read_file` aborts on a missing file"
    MISSING_BLOB_ABORTS = Releases(8), True, "`package_extract_file(entry)` aborts with no entry"
    FLASHES_BLOBS = Releases(4), True, "`write_raw_image` takes a blob as well as a file"
    PATCHES_FILES = Releases(last=7.1), True, "`apply_patch` patches files as well as partitions"
    EXTRACTS_PRIVATELY = Releases(7), False, "`package_extract_file` gives new files mode 0600"
    BAD_NUMBERS_ABORT = Releases(8), True, "A fraction, size or integer that is no number aborts"
    PRINT_ADDS_NEWLINE = Releases(7, 8), False, "What `ui_print` returns ends in a newline"
    STRICT_PROP_FILES = Releases(last=4.4), False, "`file_getprop` aborts at a line with no `=`"
    EMPTY_PROPS_CRASH = Releases(last=7.1), False, "`file_getprop` crashes on no lines; ours warns"
    SMALL_PROP_FILES = Releases(last=9), False, "`file_getprop` aborts on a file over 64 KiB"
    PRINTS_MOUNT_FAILURES = Releases(5), True, "A failed `mount` or `unmount` shows on the screen"
    UNMOUNT_ABORTS = Releases(8), False, "`unmount` aborts if nothing is mounted there"
    FORMATS_MTD = Releases(last=7.1), True, "`format` erases MTD partitions, whatever the type"
    FORMATS_EXT4 = Releases(2.3), True, "`format` makes ext4"
    FORMATS_F2FS = Releases(5), True, "`format` makes f2fs"
    READS_LIST_1 = Releases(5, 7.1), True, "Transfer lists of version 1"
    READS_LIST_2 = Releases(5.1, 7.1), True, "Transfer lists of version 2"
    READS_LIST_3 = Releases(6), True, "Transfer lists of version 3"
    READS_LIST_4 = Releases(7), True, "Transfer lists of version 4"
    READS_BROTLI = Releases(8.1), True, "New data compressed with brotli"
    READS_ANY_NAMES = Releases(8), True, "Zips with non-ASCII names, or not from DOS or Unix"
    READS_ZIP64 = Releases(12), True, "Zips of 4 GiB, of 65,536 entries, or with zip64 sizes"
    READS_DUPLICATES = Releases(last=7.1), False, "Zips with a name twice, which we always refuse"
    FAILS_WITH_1 = Releases(11), False, "Every failure is Status 1, and not 3, 4, 6 or 7"
    PATH_HAS_UNDERSCORE = Releases(last=8), True, "`ps` shows the updater as `/tmp/update_binary`"
    STOCK_NEEDS_METADATA = Releases(10), True, "A stock recovery refuses a zip with no metadata"
    STOCK_NEEDS_AB = Releases(7.1), True, "A stock recovery with slots takes only A/B packages"

    def __init__(self, releases: Releases, by_default: bool, description: str) -> None:
        self.releases, self.by_default, self.description = releases, by_default, description

    def holds_in(self, release: float | None) -> bool:
        return self.by_default if release is None else release in self.releases


UPDATER_PATH = "/tmp/update-binary"
MOUNTED_BY_TWRP = ("/data", "/sdcard")  # when it starts a package

_LIST_VERSIONS = {version: Behaviour[f"READS_LIST_{version}"] for version in (1, 2, 3, 4)}
_FORMATS = {"ext4": Behaviour.FORMATS_EXT4, "f2fs": Behaviour.FORMATS_F2FS}
# A C++ compiler may build a short name in code, so that no string shows it. LineageOS restores
# these together with set_metadata_recursive.
_RESTORED = ("delete", "delete_recursive", "rename", "symlink", "set_metadata")
_FIRST_IN_CPP = 8
# Programs that make vfat. The type's own name is in every updater that links blkid.
_VFAT_MAKERS = re.compile(rb"mkfs[._]v?fat|mkdosfs|newfs_msdos|(?:make|format)_v?fat")
_MOST_BYTES, _MOST_ENTRIES = 0xFFFFFFFF, 0xFFFF  # without zip64


@dataclass(frozen=True)
class Updater:
    """Describes the updater to behave as. With no release it has every function, in every form."""

    android: float | None = None  # as the user said
    bundled: BundledUpdater = field(default_factory=BundledUpdater)

    @property
    def release(self) -> float | None:
        return self.android or self.bundled.release

    def __str__(self) -> str:
        if self.android or not self.release:
            return f"the updater of Android {self.android:g}" if self.android else "the updater"
        return f"the package's update-binary (of Android {self.release:g})"

    def does(self, behaviour: Behaviour) -> bool:
        # Vendors have given old updaters better zip readers.
        if not self.android and behaviour is Behaviour.READS_ANY_NAMES:
            return b"Filename contains invalid character" not in self.bundled.program
        if behaviour is Behaviour.READ_FILE_ABORTS and self.bundled.release == self.release == 4.4:
            return b'() loading "' in self.bundled.program  # it changed within that release
        is_untold = behaviour in (Behaviour.READS_ZIP64, Behaviour.FLASHES_BLOBS)  # by a binary
        return behaviour.holds_in(self.android if is_untold else self.release)

    @property
    def path(self) -> str:
        """Says where recovery puts it. Its programs look for that name in `ps`."""
        return "/tmp/update_binary" if self.does(Behaviour.PATH_HAS_UNDERSCORE) else UPDATER_PATH

    def status(self, usual: int) -> int:
        """Returns what it exits with where earlier releases exit with `usual`."""
        return min(usual, 1) if self.does(Behaviour.FAILS_WITH_1) else usual

    def has(self, function: Function[Any]) -> bool:
        """A ROM's updater often has more than AOSP's, so whatever the bundled one names counts."""
        release, bundled = self.release, self.bundled
        if release and release < _FIRST_IN_CPP and not self.android and bundled.names_all:
            return bundled.holds(function.name)
        if release is None or release in function.releases or bundled.holds(function.name):
            return True
        may_hide_names = (bundled.release or 0) >= _FIRST_IN_CPP and function.name in _RESTORED
        return may_hide_names and bundled.holds("set_metadata_recursive")

    def takes(self, function: Function[Any], count: int) -> bool:
        """Says whether it takes a count of arguments that some release does."""
        release, forms = self.release, function.releases.forms
        if release is None or count not in forms or release in (forms[count] or ()):
            return True
        # A fork may take other counts. Its complaints about them tell, where it has any.
        if function.name not in ("mount", "format"):
            return self.bundled.release is not None
        if self.android:
            return False
        own = [number for number, releases in forms.items() if release in (releases or ())]
        if function.name == "format" and count in (3, 5) and self._expects(str(count)):
            return True
        return not self._expects("-".join(map(str, own)))

    def progress_number(self, text: bytes, is_seconds: bool) -> float | None:
        """Reads an argument of show_progress or set_progress. Returns None if that aborts."""
        if not self.does(Behaviour.BAD_NUMBERS_ABORT):
            return leading_int(text) if is_seconds else leading_float(text)
        return parse_int(text) if is_seconds and self.release else parse_float(text)

    def formats(self, fs_type: str, partition_type: str) -> bool:
        if partition_type == "MTD":
            return self.does(Behaviour.FORMATS_MTD)
        if self.release and fs_type == "vfat":
            return bool(_VFAT_MAKERS.search(self.bundled.program))
        if self.release is None or self.bundled.holds(fs_type):
            return True
        return fs_type in _FORMATS and self.does(_FORMATS[fs_type])

    def list_problem(self, version: int, new_data: str) -> str | None:
        """Says why it cannot apply a transfer list, if it cannot."""
        taken = [str(number) for number, reads in _LIST_VERSIONS.items() if self.does(reads)]
        if str(version) not in taken:
            return f"unexpected transfer list version [{version}]: {self} takes {', '.join(taken)}"
        has_brotli = (
            self.does(Behaviour.READS_BROTLI) or b"EXUBERANT_NIBBLE" in self.bundled.program
        )
        if new_data.endswith(".br") and not has_brotli:
            return f"{new_data} is brotli, and {self} would write it without unpacking it"
        return None

    def _expects(self, counts: str) -> bool:
        return f"%s() expects {counts} args".encode() in self.bundled.program


def zip_problem(archive: Archive, reader: Updater) -> str | None:
    """Says why a release cannot open a zip that the latest one can, if it cannot."""
    entries = archive.entries.values()
    if not reader.does(Behaviour.READS_ZIP64):
        is_large = archive.source.size > _MOST_BYTES or len(entries) > _MOST_ENTRIES
        if is_large or any(entry.has_zip64_sizes for entry in entries):
            return "it is zip64, which came with Android 12. Keep it under 4 GiB and 65,536 entries"
    for entry in () if reader.does(Behaviour.READS_ANY_NAMES) else entries:
        if not (entry.name.isascii() and entry.name.isprintable()):
            return f"the name {entry.name} is not printable ASCII. Rename the file"
        if entry.host not in (DOS_HOST, UNIX_HOST):
            return f"{entry.name} is from neither DOS nor Unix. Zip it again with 7-Zip or `zip -r`"
    return None
