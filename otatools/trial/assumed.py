"""A device that has been worked out from a package, and how to say what was assumed."""

import posixpath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from otatools.phones.phone import Phone
from otatools.phones.properties import completed, overridden
from otatools.trial.choice import Choice
from updater.base.sizes import format_size
from updater.device.base import BY_NAME
from updater.device.fstab import Fstab, FstabEntry
from updater.device.virtual.spec import DeviceSpec, PartitionSpec
from updater.releases import RecoveryBuild, RecoveryKind


@dataclass
class Assumed:
    properties: dict[str, str] = field(default_factory=dict)
    partitions: dict[str, PartitionSpec] = field(default_factory=dict)  # that the package names
    usual: dict[str, PartitionSpec] = field(default_factory=dict)  # that every phone has
    aliases: dict[str, str] = field(default_factory=dict)  # device node: partition
    images: dict[str, str] = field(default_factory=dict)  # the NAME of NAME.img: partition
    mount_points: dict[str, str] = field(default_factory=dict)  # by partition
    groups: dict[str, int] = field(default_factory=dict)
    super_size: int | None = None
    ab: bool = False
    virtual_ab: bool = False
    folders: list[str] = field(default_factory=list)
    files: dict[str, dict[str, str]] = field(default_factory=dict)  # of KEY=VALUE lines
    needs_build: str | None = None  # of an incremental
    is_shell_installer: bool = False  # so which files it expects cannot be worked out
    reads_the_rom: bool = False
    is_module: bool = False  # of Magisk
    phone: Phone | None = None
    is_named: bool = False  # the phone is the user's choice
    other_choices: list[Choice] = field(default_factory=list)  # to try if that one fails
    recovery: RecoveryKind | None = None
    fstab: list[FstabEntry] = field(default_factory=list)  # if the layout is the phone's
    source_properties: Mapping[str, str] = field(default_factory=dict)
    left_blank: set[str] = field(default_factory=set)  # partitions and volumes with no stock
    in_system: list[str] = field(default_factory=list)  # such as /vendor, if it is never mounted
    apps: list[str] = field(default_factory=list)  # that the package is there to remove
    leftovers: list[str] = field(default_factory=list)  # other files that it is there to remove
    boot_partitions: list[str] = field(default_factory=list)  # that it reads a boot image from

    def spec(self) -> DeviceSpec:
        entries = [FstabEntry(BY_NAME + name, at, "ext4") for name, at in self.mount_points.items()]
        properties = overridden(self.source_properties, self.properties)
        if self.phone:
            stated = overridden(self.phone.properties, properties)
            properties = completed(stated, self.phone.system_as_root)
        return DeviceSpec(
            list((self.usual | self.partitions).values()),
            properties,
            super_size=self.super_size,
            groups=self.groups,
            ab=self.ab,
            virtual_ab=self.virtual_ab,
            fstab=Fstab([*self.fstab, *entries]),
            aliases=self.aliases,
            recovery=RecoveryBuild(kind=self.recovery),
        )

    def before(self, later: "Assumed") -> "Assumed":
        """Returns a device that takes this package, and then the later one."""
        if later.fstab and self.fstab:  # both take the layout of one phone
            return replace(
                later,
                properties=self.properties | later.properties,
                partitions=self.partitions | later.partitions,
                aliases=self.aliases | later.aliases,
            )
        partitions = {name: one for name, one in later.partitions.items() if not one.group}
        for name, mine in self.partitions.items():
            theirs = later.partitions.get(name, mine)
            partitions[name] = (
                mine if mine.group else replace(mine, size=max(mine.size, theirs.size))
            )
        supers = [self.super_size or 0, later.super_size or 0]
        return replace(
            self,
            virtual_ab=self.virtual_ab or later.virtual_ab,
            properties=later.properties | self.properties,
            partitions=partitions,
            aliases=later.aliases | self.aliases,
            mount_points=self.mount_points or later.mount_points,
            super_size=(max if self.virtual_ab and later.virtual_ab else sum)(supers) or None,
            needs_build=later.needs_build,
            is_shell_installer=later.is_shell_installer,
        )

    def lines(self) -> Iterator[str]:
        if self.phone:
            yield from self._describe_phone(self.phone)
        for key, value in self.properties.items():
            yield f"property {key}={value}"
        if self.ab and not self.fstab:
            yield "two slots (A/B), running on a"
        if self.virtual_ab:
            yield "Virtual A/B, as the payload asks for snapshots"
        if self.super_size and not self.fstab:
            limits = [f"{name} ({format_size(size)})" for name, size in self.groups.items() if size]
            groups = f", with groups {', '.join(limits)}" if limits else ""
            yield f"dynamic partitions in a super of {format_size(self.super_size)}{groups}"
        for partition in self.partitions.values():
            yield self._describe(partition)
        if self.apps:
            yield f"apps for it to remove: {', '.join(map(posixpath.basename, self.apps))}"
        if self.leftovers:
            yield f"files for it to remove: {', '.join(map(posixpath.basename, self.leftovers))}"
        if self.folders:
            yield f"folders {', '.join(self.folders)}"
        for path, values in self.files.items():
            contents = ", ".join(f"{key}={value}" for key, value in values.items())
            yield f"file {path}, {f'with {contents}' if contents else 'empty'}"

    def _describe_phone(self, phone: Phone) -> Iterator[str]:
        if self.fstab:
            description = f" ({phone.description})" if phone.description else ""
            yield f"phone {phone.name}{description}, with recovery {self.recovery}"
            for node, name in self.aliases.items():
                if name not in self.partitions:
                    yield f"partition {name}, as {node}"
        else:
            as_root = ", system-as-root" * phone.system_as_root
            yield f"the stock files of phone {phone.name}{as_root}, with recovery {self.recovery}"
        if phone.has_magisk:
            yield "Magisk, as a stand-in; --source with Magisk's zip installs the real one"

    def _describe(self, partition: PartitionSpec) -> str:
        facts = [f"partition {partition.name}", format_size(partition.size)]
        if partition.group:
            facts.append(f"logical, in group {partition.group}")
        if nodes := [node for node, name in self.aliases.items() if name == partition.name]:
            facts.append(f"as {' and '.join(nodes)}")
        if partition.name in self.mount_points:
            facts.append(f"for {self.mount_points[partition.name]}")
        return ", ".join(facts)
