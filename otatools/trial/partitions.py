"""From a package's mentions of partitions to their names, sizes and mount points.

A by-name path or an MTD name is the partition's name. A node such as mmcblk0p9 is named for where
it is mounted, or else for the image that it gets, or else for itself.
"""

import posixpath
import re
from collections.abc import Iterable, Mapping, Sequence

from otatools.contents.partitions import MAX_PARTITIONS, partition_name
from otatools.trial.assumed import Assumed
from otatools.trial.mentions import Mention
from updater.base.sizes import GIB, MIB, round_up
from updater.device.base import SUPER
from updater.device.virtual.spec import ALWAYS_PRESENT, DEFAULT_PARTITIONS, PartitionSpec
from updater.device.virtual.state import PARTITION_NAME
from updater.errors import PackageError

_ROOM = 64 * MIB  # for what a package does not tell: a boot image's growth, a source's padding
_SMALL_BOOT = 16 * MIB
_MOUNT_POINT = re.compile(r"/(?!(?:tmp|mnt|dev|misc)(?:/|$))[\w-]+(?:/[\w-]+)*", re.ASCII)
_NAME_FOR_FOLDER = {"data": "userdata", "system_root": "system"}


def name_partitions(mentions: Iterable[Mention], assumed: Assumed) -> dict[str, list[Mention]]:
    """Groups the mentions by partition. Notes the aliases, images and mount points in `assumed`."""
    by_location: dict[str, list[Mention]] = {}
    for mention in mentions:
        location = mention.location
        location = posixpath.normpath("/" + location.lstrip("/")) if "/" in location else location
        if "/" not in location or location.startswith("/dev/"):
            by_location.setdefault(location, []).append(mention)
    if len(by_location) > MAX_PARTITIONS:
        raise PackageError(f"it names {len(by_location)} partitions; the limit is {MAX_PARTITIONS}")
    by_name: dict[str, list[Mention]] = {}
    taken = set(filter(None, map(partition_name, by_location)))
    for location, own in by_location.items():
        name = partition_name(location) or _name_for_node(location, own, taken)
        if not PARTITION_NAME.fullmatch(name):
            continue
        taken.add(name)
        by_name.setdefault(name, []).extend(own)
        if not partition_name(location) and location != f"/dev/block/{name}":
            assumed.aliases[location] = name
    for name, own in by_name.items():
        _note_uses(name, own, assumed)
    return by_name


def _name_for_node(node: str, mentions: Sequence[Mention], taken: set[str]) -> str:
    folders = [posixpath.basename(one.mount_point.rstrip("/")) for one in mentions]
    names = [_NAME_FOR_FOLDER.get(folder, folder) for folder in folders]
    names += [one.image for one in mentions if one.image not in taken]
    names += [one.likely_name for one in mentions if one.likely_name not in taken]
    return next(filter(PARTITION_NAME.fullmatch, names), posixpath.basename(node))


def _note_uses(name: str, mentions: Sequence[Mention], assumed: Assumed) -> None:
    for mention in mentions:
        point = mention.mount_point.rstrip("/")
        is_free = _MOUNT_POINT.fullmatch(point) and point not in assumed.mount_points.values()
        if is_free and name not in (*ALWAYS_PRESENT, SUPER):
            assumed.mount_points.setdefault(name, point)
        if mention.likely_name == "boot" and not mention.mount_point:
            assumed.boot_partitions.append(name)
        if mention.image:
            assumed.images.setdefault(mention.image, name)


def add_physical(
    by_name: Mapping[str, Sequence[Mention]],
    assumed: Assumed,
    source_sizes: Mapping[str, int],
    package_size: int,
) -> None:
    for name, mentions in by_name.items():
        size = size_for(name, mentions, source_sizes.get(name, 0), package_size)
        if name == SUPER:
            assumed.super_size = max(assumed.super_size or 0, size)
        else:
            assumed.partitions[name] = PartitionSpec(name, max(size, ALWAYS_PRESENT.get(name, 0)))


def least_size(name: str) -> int:
    """Boot images differ in size from build to build, and the next one should fit too."""
    return _ROOM if name.lower() in ("boot", "recovery") else 0


def size_for(name: str, mentions: Sequence[Mention], source_size: int, package_size: int) -> int:
    needed = max(one.size for one in mentions)
    if source_size:
        return max(needed, source_size)  # no more: error correction is found from the end
    if any(one.is_patched for one in mentions):
        return round_up(needed + max(needed // 2, _ROOM), MIB)
    is_formatted = any(one.is_formatted for one in mentions)
    if any(one.image and one.size for one in mentions) and not is_formatted:
        return max(round_up(needed, MIB), least_size(name))
    if any(one.likely_name == "boot" for one in mentions) and not any(
        one.mount_point for one in mentions
    ):
        return round_up(max(needed, _SMALL_BOOT + 2 * package_size), MIB)  # it is copied whole
    holds_files = is_formatted or any(one.mount_point not in ("", "/misc") for one in mentions)
    usual = (ALWAYS_PRESENT | DEFAULT_PARTITIONS).get(name, 2 * GIB if holds_files else _ROOM)
    return round_up(max(needed, usual, package_size * (2 if holds_files else 1)), MIB)


def add_usual(assumed: Assumed, logical: Iterable[str]) -> None:
    """Adds the partitions that a program may look for, unless the package has its own for them."""
    own = {name.lower() for name in (*assumed.partitions, *logical)}
    own |= {point.removeprefix("/") for point in assumed.mount_points.values()}
    for name, size in DEFAULT_PARTITIONS.items():
        if name not in own:
            assumed.usual[name] = PartitionSpec(name, size)
