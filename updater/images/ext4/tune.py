"""tune2fs on a partition, with only those options that cannot name a file of the host."""

import contextlib
import errno
import getopt
import re
from collections.abc import Iterator, Sequence

from edify.text import printable, to_bytes
from updater.base.block_device import BlockDevice
from updater.base.sizes import KIB
from updater.images.ext4.reader import Ext4Reader
from updater.images.host_tools import IMAGE, ScratchImage, find_tune2fs

_OPTIONS = "c:C:e:E:fg:i:I:jJ:lL:m:M:o:O:Q:r:T:u:U:"  # all but -z, the undo file
_MAGIC = b"\x53\xef"
_INTERNAL_JOURNAL = re.compile(r"(?:(?:size|fast_commit_size|location)=\w+,?)+")


@contextlib.contextmanager
def tuned(partition: BlockDevice, options: Sequence[str], parent: str) -> Iterator[ScratchImage]:
    """Yields a copy of the partition, below the folder `parent`, on which tune2fs has succeeded."""
    arguments = _checked(options)
    tool = find_tune2fs()
    size = Ext4Reader(partition).capacity
    with contextlib.closing(ScratchImage(partition, size, parent)) as scratch_image:
        outcome = scratch_image.run(tool, [*arguments, IMAGE])
        if outcome.status:
            raise outcome.failure("tune2fs")
        yield scratch_image


def changes_only_superblocks(image: ScratchImage, original: BlockDevice) -> bool:
    """tune2fs writes the backups first, and nothing reads them, so such a change is atomic."""
    for offset, old in image.differences(original):
        new = image.read(offset, len(old))
        for at in range(0, len(old), KIB):
            if old[at : at + KIB] != new[at : at + KIB] and not old.startswith(_MAGIC, at + 56):
                return False
    return True


def _checked(options: Sequence[str]) -> list[bytes]:
    try:
        pairs, rest = getopt.getopt(list(options), _OPTIONS)
    except getopt.GetoptError as error:
        raise _refusal(error.msg) from None
    if rest:
        raise _refusal(f"{rest[0]} is not an option")
    arguments = []
    for flag, value in pairs:
        if "\0" in value or (flag == "-J" and not _INTERNAL_JOURNAL.fullmatch(value)):
            raise _refusal(f"{flag} {value} is not allowed")
        arguments += [flag, value] if f"{flag[1]}:" in _OPTIONS else [flag]
    return [to_bytes(argument) for argument in arguments]


def _refusal(problem: str) -> OSError:
    return OSError(
        errno.EINVAL,
        f"tune2fs: {printable(problem)}; a virtual device takes no option that names a file",
    )
