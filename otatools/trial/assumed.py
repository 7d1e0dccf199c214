"""A device that has been worked out from a package, and how to say what was assumed."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from updater.base.sizes import format_size
from updater.device.base import BY_NAME
from updater.device.fstab import Fstab, FstabEntry
from updater.device.virtual.spec import DeviceSpec, PartitionSpec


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
    folders: list[str] = field(default_factory=list)
    files: dict[str, dict[str, str]] = field(default_factory=dict)  # of KEY=VALUE lines
    needs_build: str | None = None  # of an incremental
    is_shell_installer: bool = False  # so which files it expects cannot be worked out

    def spec(self) -> DeviceSpec:
        entries = [FstabEntry(BY_NAME + name, at, "ext4") for name, at in self.mount_points.items()]
        return DeviceSpec(
            list((self.usual | self.partitions).values()),
            self.properties,
            super_size=self.super_size,
            groups=self.groups,
            ab=self.ab,
            fstab=Fstab(entries),
            aliases=self.aliases,
        )

    def before(self, later: "Assumed") -> "Assumed":
        """A device that takes this package, and then the later one."""
        partitions = {name: one for name, one in later.partitions.items() if not one.group}
        for name, mine in self.partitions.items():
            theirs = later.partitions.get(name, mine)
            partitions[name] = (
                mine if mine.group else replace(mine, size=max(mine.size, theirs.size))
            )
        return replace(
            self,
            properties=later.properties | self.properties,
            partitions=partitions,
            aliases=later.aliases | self.aliases,
            mount_points=self.mount_points or later.mount_points,
            super_size=(self.super_size or 0) + (later.super_size or 0) or None,
            needs_build=later.needs_build,
        )

    def lines(self) -> Iterator[str]:
        for key, value in self.properties.items():
            yield f"property {key}={value}"
        if self.ab:
            yield "two slots (A/B), running on a"
        if self.super_size:
            limits = [f"{name} ({format_size(size)})" for name, size in self.groups.items() if size]
            groups = f", with groups {', '.join(limits)}" if limits else ""
            yield f"dynamic partitions in a super of {format_size(self.super_size)}{groups}"
        for partition in self.partitions.values():
            yield self._describe(partition)
        if self.folders:
            yield f"folders {', '.join(self.folders)}"
        for path, values in self.files.items():
            contents = ", ".join(f"{key}={value}" for key, value in values.items())
            yield f"file {path}, {f'with {contents}' if contents else 'empty'}"

    def _describe(self, partition: PartitionSpec) -> str:
        facts = [f"partition {partition.name}", format_size(partition.size)]
        if partition.group:
            facts.append(f"logical, in group {partition.group}")
        if nodes := [node for node, name in self.aliases.items() if name == partition.name]:
            facts.append(f"as {' and '.join(nodes)}")
        if partition.name in self.mount_points:
            facts.append(f"for {self.mount_points[partition.name]}")
        return ", ".join(facts)
