"""Plans a file-based package, as until Android 7, whose script works on mounted volumes.

An incremental's steps each accept a file in its old or its new state, so it can start again from
the top after a power cut.
"""

import posixpath
from collections import defaultdict
from collections.abc import Iterator
from itertools import filterfalse
from urllib.parse import quote

from edify.build import Statement, call, or_
from edify.syntax import Node
from edify.text import to_bytes
from otatools.build.errors import BuildError
from otatools.build.file_changes import FileChanges, compare_volumes
from otatools.build.job import Job
from otatools.build.partitions import check_fit
from otatools.build.patches import MAX_PATCHED_FILE_SIZE, Patch, make_patch, worthwhile_patch
from otatools.build.permissions import permission_statements
from otatools.build.raw_partition import plan_raw_partition
from otatools.build.script import ScriptPlan, Step
from otatools.build.statements import format_volume, mount_volume, require
from otatools.build.volume import PartitionFiles
from updater.base.textfile import parse_properties
from updater.device.files import FileType
from updater.package.zip_writer import ZipWriter

BUILD_PROP = "/system/build.prop"

_SDK_BLOBS, _SDK_RENAME, _SDK_NO_FILES = 8, 21, 26
_PARTIAL = ".patch"  # apply_patch writes the result under this name first
_FINGERPRINT = "ro.build.fingerprint"


def plan_file_package(job: Job, writer: ZipWriter) -> ScriptPlan:
    if job.source and not job.source.tree.names("SYSTEM"):
        raise BuildError(f"{job.source.path} has no SYSTEM/ for a file-based package to start from")
    if job.sdk < _SDK_BLOBS:
        raise BuildError(
            f"the build's updater is of API level {job.sdk}, and file-based packages need "
            f"{_SDK_BLOBS} (Android 2.2). Write the script yourself, and use `ota pack`"
        )
    plan = ScriptPlan()
    if (sdk := (job.updater_build or job.target).identity.sdk or 0) >= _SDK_NO_FILES:
        job.warnings.append(
            f"the build is of API level {sdk}, and since Android 8 the stock updater has no "
            "functions for files. Use --type block, or an update-binary that has them"
        )
    for name in job.volumes:
        _VolumePlanner(job, writer, plan, name).run()
    for name in job.images:
        plan_raw_partition(job, writer, plan, name)
    return plan


class _VolumePlanner:
    def __init__(self, job: Job, writer: ZipWriter, plan: ScriptPlan, name: str) -> None:
        self._job, self._writer, self._plan, self._name = job, writer, plan, name
        self._new = PartitionFiles(job.target, name)
        check_fit(job.target, name, f"{name.upper()}/ of {job.target.path}", self._new.size)

    def run(self) -> None:
        job, new, plan = self._job, self._new, self._plan
        entry = job.fstab_entry(self._name)
        mount = mount_volume(job, entry, new.mount_point)
        if job.source and job.source.tree.names(self._name.upper()):
            plan.opening.append(mount)
            statements = self._update(PartitionFiles(job.source, self._name))
        else:
            statements = [format_volume(job, entry), mount, *self._add(list(new.items)[1:])]
        statements += permission_statements(new, job.sdk)
        plan.steps.append(
            Step(new.size, [call("ui_print", f"Writing {self._name}..."), *statements])
        )
        plan.closing.append(call("unmount", new.mount_point))

    def _update(self, old: PartitionFiles) -> list[Statement]:
        job = self._job
        may_rename = job.sdk >= _SDK_RENAME or job.target.flag("update_rename_support")
        changes = compare_volumes(job, old, self._new, may_rename)
        statements: list[Statement] = [self._rename(path, changes) for path in changes.renamed]
        for function, folders in ("delete", False), ("delete_recursive", True):
            paths = [
                p for p in changes.deleted if (old.type_of(p) is FileType.DIRECTORY) == folders
            ]
            statements += [call(function, *paths)] if paths else []
        patched = dict(self._patch_all(old, changes))
        last = [patched.pop(BUILD_PROP)] if BUILD_PROP in patched else []
        whole = [path for path in changes.changed if path not in patched and path != BUILD_PROP]
        if self._states_fingerprints(old):
            self._plan.running_fingerprint = call("file_getprop", BUILD_PROP, _FINGERPRINT)
        # build.prop comes last, so that an update that fails does not claim to be the new build.
        return [*statements, *patched.values(), *self._add(whole + changes.added), *last]

    def _states_fingerprints(self, old: PartitionFiles) -> bool:
        """Recovery's own fingerprint need not be the system's, so build.prop is the better test."""
        return all(
            volume.type_of(BUILD_PROP) is FileType.FILE
            and parse_properties(volume.read(BUILD_PROP)).get(_FINGERPRINT)
            == build.identity.fingerprint
            for volume, build in ((old, self._job.running), (self._new, self._job.target))
        )

    def _rename(self, path: str, changes: FileChanges) -> Node:
        before = changes.renamed[path]
        there, here = (
            call("apply_patch_check", p, changes.new_hashes[path]) for p in (path, before)
        )
        self._plan.checks.append(require(or_(here, there), _unexpected(before)))
        return or_(there, call("rename", before, path))

    def _patch_all(self, old: PartitionFiles, changes: FileChanges) -> Iterator[tuple[str, Node]]:
        job, new = self._job, self._new
        limit = min(job.usable_cache, MAX_PATCHED_FILE_SIZE)

        def patch_of(path: str) -> Patch | None:
            if path == BUILD_PROP:  # only a patch replaces it atomically, and the checks read it
                return make_patch(old.read(path), new.read(path))
            if path + _PARTIAL in old.items or path + _PARTIAL in new.items:
                return None
            if max(old.items[path].size, new.items[path].size) > limit:
                return None
            return worthwhile_patch(old.read(path), new.read(path))

        patches = job.each(f"Comparing {self._name}", patch_of, changes.changed)
        for path, patch in zip(changes.changed, patches, strict=True):
            if patch:
                self._plan.need_cache(old.items[path].size)
                yield path, self._patch(path, patch, changes)

    def _patch(self, path: str, patch: Patch, changes: FileChanges) -> Node:
        name = f"patch/{_entry_name(path)}.p"
        before, after = changes.old_hashes[path], changes.new_hashes[path]
        self._writer.add(name, patch.data)
        check = call("apply_patch_check", path, after, before)
        self._plan.checks.append(require(check, _unexpected(path)))
        size, blob = self._new.items[path].size, call("package_extract_file", name)
        apply = call("apply_patch", path, "-", after, size, before, blob)
        return require(apply, f"E3008: Failed to apply patch to {path}")

    def _add(self, paths: list[str]) -> Iterator[Statement]:
        """Edify has no mkdir, so a folder with no file to unpack gets one that is then deleted."""
        new = self._new
        files = [path for path in paths if new.type_of(path) is FileType.FILE]
        self._pack(files)
        unpacked = (p for p in new.items if _is_plain(p) and new.type_of(p) is not FileType.SYMLINK)
        parents = set(map(posixpath.dirname, unpacked))
        folders = [p for p in paths if new.type_of(p) is FileType.DIRECTORY and p not in parents]
        markers = [f"{folder}/.edify-mkdir" for folder in folders]
        for marker in filter(_is_plain, markers):
            self._writer.add(_entry_name(marker), b"")
        if any(map(_is_plain, files + markers)):
            unpack = call("package_extract_dir", self._name, new.mount_point)
            yield require(unpack, f"Failed to unpack the files of {new.mount_point}.")
        if escaped := list(filterfalse(_is_plain, markers)):
            yield call("symlink", ".", *escaped)  # which makes a link's parents, from Android 4.2
        if markers:
            yield call("delete", *markers)
        links = defaultdict(list)
        for path in paths:
            if new.type_of(path) is FileType.SYMLINK:
                links[new.items[path].link].append(path)
        yield from (call("symlink", target, *names) for target, names in links.items())
        for path in filterfalse(_is_plain, files):
            unpack = call("package_extract_file", _entry_name(path), path)
            yield require(unpack, f"Failed to unpack {path}.")

    def _pack(self, files: list[str]) -> None:
        done, total = 0, sum(self._new.items[path].size for path in files)
        with self._job.stage(f"Packing {self._name}") as progress:
            for path in files:
                self._writer.add(_entry_name(path), self._new.chunks(path))
                done += self._new.items[path].size
                progress(done / max(total, 1))


def _unexpected(path: str) -> str:
    return f'E3005: "{path}" has unexpected contents.'


def _is_plain(path: str) -> bool:
    """Until Android 8, recovery refuses a zip that has any other name."""
    return path.isascii() and path.isprintable()


def _entry_name(path: str) -> str:
    return path[1:] if _is_plain(path) else f"escaped{quote(to_bytes(path))}"
