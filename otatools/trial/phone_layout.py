"""A phone's own partitions, and what a package adds to them."""

import posixpath
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from otatools.contents.unpacking.names import without_slot
from otatools.phones.phone import Phone
from otatools.trial import partitions
from otatools.trial.assumed import Assumed
from otatools.trial.mentions import Mention
from otatools.trial.survey import Survey
from updater.base.sizes import KIB, MIB, round_up
from updater.device.base import SUPER
from updater.device.virtual.spec import ALWAYS_PRESENT, PartitionSpec
from updater.device.virtual.state import PARTITION_NAME
from updater.releases import RecoveryKind

# Installers tell one layout from another by whether these exist.
_OF_THE_LAYOUT = re.compile(
    r"(?:init_|vendor_|vendor_kernel_)?boot|recovery|ramdisk|super|system(?:_ext)?|vendor|product"
    r"|odm|app|sos|lnx|kernel|\w+_dlkm",
    re.IGNORECASE,
)
_FIRMWARE = re.compile(r"(?i).*\.img|(?:firmware|radio|images)[^/]*/.*\.(?:bin|elf|mbn)")
_MOST_IMAGES = 100


def take_layout(assumed: Assumed, phone: Phone, recovery: RecoveryKind) -> None:
    assumed.ab, assumed.super_size = phone.ab, phone.super_size
    assumed.fstab = phone.fstab(recovery)
    for name, one in phone.partitions.items():
        assumed.usual[name] = PartitionSpec(name, one.size, one.group, one.has_slots)
        suffix = "_a" if phone.ab and one.has_slots else ""
        assumed.aliases |= dict.fromkeys(one.nodes, name + suffix)


def add_nodes(assumed: Assumed, mentions: Sequence[Mention]) -> dict[str, list[Mention]]:
    """Gives the phone's partitions the paths that the package has for them.

    Returns the mentions of every other partition, by name.
    """
    named = Assumed()
    by_name = partitions.name_partitions(mentions, named)
    assumed.images |= named.images
    for node, name in named.aliases.items():
        if own := assumed.usual.get(name):
            assumed.aliases.setdefault(node, name + "_a" * (assumed.ab and own.has_slots))
        elif name in ALWAYS_PRESENT:
            assumed.aliases.setdefault(node, name)
    return {
        name: own
        for name, own in by_name.items()
        if name not in (*assumed.usual, *ALWAYS_PRESENT, SUPER)
    }


def add_missing(assumed: Assumed, by_name: Mapping[str, Sequence[Mention]], survey: Survey) -> None:
    """Adds the partitions that only some models have, such as a modem's or a logo's."""
    images = dict(_images(survey))
    completes_names = survey.says(r"by-name/?[\"']?(?:/?\$|$|;)")
    wanted = dict.fromkeys(images if completes_names else (), True)
    for name, own in by_name.items():
        bare = without_slot(name) if assumed.ab else name
        if bare in images or not _OF_THE_LAYOUT.fullmatch(bare):
            wanted[bare] = wanted.get(bare, False) or bare != name
            nodes = (one.location for one in own if "/by-name/" not in one.location)
            assumed.aliases |= {node: name for node in nodes if node.startswith("/dev/")}
            assumed.aliases.pop(f"/dev/block/{name}", None)
    for name, has_slots in wanted.items():
        if name not in (*assumed.usual, *ALWAYS_PRESENT, SUPER):
            size = partitions.size_for(name, by_name.get(name) or [Mention(name)], 0, 0)
            assumed.partitions[name] = PartitionSpec(name, size, has_slots=has_slots)
    grow_to_fit(assumed, images)


def grow_to_fit(assumed: Assumed, image_sizes: Mapping[str, int]) -> None:
    for name, size in image_sizes.items():
        own = assumed.partitions.get(name) or assumed.usual.get(name)
        if own and size > own.size:
            assumed.partitions[name] = replace(own, size=round_up(size, 4 * KIB))
            if own.group and assumed.super_size:
                assumed.super_size += 2 * round_up(size, MIB)


def _images(survey: Survey) -> Iterator[tuple[str, int]]:
    for entry in list(filter(_FIRMWARE.fullmatch, survey.sizes))[:_MOST_IMAGES]:
        name = posixpath.splitext(posixpath.basename(entry))[0]
        if PARTITION_NAME.fullmatch(name):
            yield name, survey.sizes[entry]
