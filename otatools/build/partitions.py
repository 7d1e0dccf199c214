"""Chooses the partitions that a package writes, and checks that what goes there fits."""

from otatools.build.errors import BuildError
from otatools.build.job import Job, PackageType
from otatools.build.target_files import AB_PARTITIONS, MISC_INFO, VOLUMES, TargetFiles

# An update must never write these, whatever images a build has.
_KEPT = ("userdata", "cache", "metadata", "misc", "persist", "super", "super_empty")
# Android's build leaves these beside the images, and they belong to no partition.
_BY_PRODUCTS = ("recovery-two-step", "system_other", "boot-debug", "dtb")


def default_type(target: TargetFiles) -> PackageType:
    has_slots = target.flag("ab_update") or target.tree.has_file(AB_PARTITIONS)
    if has_slots or target.properties.get("ro.build.ab_update") == "true":
        return PackageType.AB
    has_files = target.tree.names("SYSTEM") and not target.has_image("system")
    return PackageType.FILE if has_files else PackageType.BLOCK


def choose_partitions(job: Job) -> None:
    target = job.target
    if job.type is PackageType.FILE:
        job.volumes = _volumes(target)
    listed = " ".join(target.tree.lines(AB_PARTITIONS)).split()
    names = listed if listed and job.type is PackageType.AB else _images(job)
    _check_groups(target, names)
    if job.request.partial:
        names = _choose_partial(job, names)
    if job.request.two_step:  # its second stage writes recovery, and its first overwrites boot
        names = [*(name for name in names if name != "recovery"), "boot"]
    job.images = list(dict.fromkeys(name for name in names if name not in job.volumes))
    if not job.images and not job.volumes:
        raise BuildError(f"{target.path} has no image that an update would write")
    for name in job.images:
        image = target.image(name)
        if job.type is PackageType.AB and name.endswith(("_a", "_b")):
            raise BuildError(f"{image.name} names a slot: keep one, and call it {name[:-2]}.img")
        check_fit(target, name, image.name, image.size)
    if "boot" in job.images and "boot" not in target.image_paths and target.flag("avb_enable"):
        job.warnings.append("boot.img is made from BOOT/, with no AVB footer. Add IMAGES/boot.img")


def check_fit(build: TargetFiles, partition: str, what: str, size: int) -> None:
    limit = build.number(f"{partition}_size")
    if limit and size > limit:
        raise BuildError(
            f"{what} is too large for the {partition} partition: it has {size} bytes, "
            f"{size - limit} more than the {limit} of {partition}_size in {MISC_INFO}"
        )


def _choose_partial(job: Job, names: list[str]) -> list[str]:
    target, wanted = job.target, job.request.partial
    if unknown := [name for name in wanted if name not in names]:
        raise BuildError(
            f"--partial names {unknown[0][:80]!r}, and {target.path} has {', '.join(names)}"
        )
    if not target.flag("virtual_ab"):
        job.warnings.append(f"--partial is for Virtual A/B, and {target.path} has no virtual_ab")
    return [name for name in names if name in wanted]


def _volumes(target: TargetFiles) -> list[str]:
    if not target.tree.names("SYSTEM"):
        raise BuildError(
            f"{target.path} has no SYSTEM/, which a file-based package is made from. "
            "For images use --type block or --type ab"
        )
    if target.groups or target.flag("system_root_image"):
        raise BuildError(
            f"{target.path} has dynamic partitions or system-as-root, which a file-based package "
            "cannot update. Use --type block"
        )
    return [name for name in VOLUMES if target.tree.names(name.upper())]


def _images(job: Job) -> list[str]:
    """Lists file systems first, and recovery last."""
    target = job.target
    names = [n for n in VOLUMES if target.has_image(n) or target.tree.names(n.upper())]
    names += target.group_of
    names += ["boot"] * bool(target.has_image("boot") or target.tree.names("BOOT"))
    others = [name for name in target.image_paths if name not in names]
    for name in sorted(others, key=lambda name: name == "recovery"):
        reason = _reason_to_leave_out(job, name)
        if reason is None:
            names.append(name)
        elif reason:
            job.warnings.append(f"{target.image_paths[name]} is left out: {reason}")
    if "recovery" in names and job.type is not PackageType.AB and not job.request.two_step:
        job.warnings.append("recovery is written last; a power cut just then leaves it broken")
    return names


def _reason_to_leave_out(job: Job, name: str) -> str | None:
    """Returns None to write the image, and "" where leaving it out goes without saying."""
    target = job.target
    if name in (*_KEPT, *_BY_PRODUCTS) or name.startswith("ramdisk"):
        return "an update does not write it" if target.is_plain else ""
    if target.is_plain:
        return None
    if name == "recovery":
        return ""  # Android's system installs it on its first boot
    if job.request.hooks and target.image_paths[name].startswith("RADIO/"):
        return ""
    if target.fstab.at(f"/{name}"):
        return None
    return f"recovery.fstab has no /{name}. Add it there, or write the image from --hooks"


def _check_groups(target: TargetFiles, images: list[str]) -> None:
    for name, group in target.groups.items():
        if missing := [one for one in group.partitions if one not in images]:
            raise BuildError(
                f"{missing[0]} is in the group {name} of {target.path}, and not in {AB_PARTITIONS}"
            )
        size = sum(target.image(one).padded_size for one in group.partitions)
        if group.size and size > group.size:
            raise BuildError(
                f"the images of {', '.join(group.partitions)} are too large for the group {name}: "
                f"they have {size} bytes, {size - group.size} more than its {group.size}"
            )
