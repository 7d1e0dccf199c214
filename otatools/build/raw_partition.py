"""Writes or patches a partition with no file system, such as boot, as a whole."""

from edify.build import Expression, call, concat
from edify.syntax import Node
from otatools.build.image import Image, digest_of
from otatools.build.job import Job, PackageType
from otatools.build.patches import MAX_PATCHED_FILE_SIZE, worthwhile_patch
from otatools.build.script import ScriptPlan, Step
from otatools.build.stages import watched
from otatools.build.statements import device_of, flash, partition_type, require
from updater.package.zip_writer import ZipWriter

_SDK_PATCH_PARTITION = 29


def plan_raw_partition(job: Job, writer: ZipWriter, plan: ScriptPlan, name: str) -> None:
    new, old, entry = job.target.image(name), job.source_image(name), job.fstab_entry(name)
    if name == "boot" and job.request.two_step:  # its first stage has overwritten boot
        old = None
    if old and _sha1(old) == _sha1(new):
        return
    write = old and _patch(job, writer, plan, name, old)
    if not write:
        chunks = watched(job.stage, f"Packing {name}", new.bytes_as_given(), new.size)
        writer.add(f"{name}.img", chunks)
        write = require(flash(job, f"{name}.img", entry), f"Failed to write the {name} image.")
    plan.steps.append(Step(new.size, [call("ui_print", f"Writing {name} image..."), write]))


def _sha1(image: Image) -> str:
    return digest_of("sha1", image.bytes_as_given()).hex()


def _patch(job: Job, writer: ZipWriter, plan: ScriptPlan, name: str, old: Image) -> Node | None:
    """The device keeps a copy of the old image on /cache until the new one is whole."""
    new, entry = job.target.image(name), job.fstab_entry(name)
    too_large = old.size > job.usable_cache or max(old.size, new.size) > MAX_PATCHED_FILE_SIZE
    if too_large or old.is_sparse:  # flashing a sparse image leaves gaps of unknown bytes
        return None
    with job.stage(f"Comparing {name}") as progress:
        progress(0)
        patch = worthwhile_patch(*(b"".join(image.bytes_as_given()) for image in (old, new)))
    if patch is None:
        return None
    writer.add(f"patch/{name}.img.p", patch.data)
    blob = call("package_extract_file", f"patch/{name}.img.p")
    place = f"{partition_type(entry)}:{entry.device}"
    old_sha1, new_sha1 = _sha1(old), _sha1(new)
    before, after = f"{old.size}:{old_sha1}", f"{new.size}:{new_sha1}"

    def holding(contents: str) -> Expression:
        if not entry.has_slots:
            return f"{place}:{contents}"
        return concat(f"{partition_type(entry)}:", device_of(job, entry), f":{contents}")

    if job.type is PackageType.BLOCK and job.sdk >= _SDK_PATCH_PARTITION:
        check = call("patch_partition_check", holding(after), holding(before))
        apply = call("patch_partition", holding(after), holding(before), blob)
    else:
        either = holding(f"{before}:{after}")
        # The hashes are repeated because only those are tried on the copy on /cache.
        check = call("apply_patch_check", either, new_sha1, old_sha1)
        apply = call("apply_patch", either, "-", new_sha1, new.size, old_sha1, blob)
    plan.checks.append(require(check, f'E3005: "{place}" has unexpected contents.'))
    plan.need_cache(old.size)
    return require(apply, f"E3008: Failed to apply patch to {place}")
