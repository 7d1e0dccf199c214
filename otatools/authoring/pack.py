"""A folder as the zip that a phone needs. The same files always give the same bytes."""

import shutil
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from edify.errors import ScriptError
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.statements import constant_argument
from keys.signing import SigningKey, sign_package
from otatools.authoring.checking import Checked, check, without_ignored
from otatools.authoring.settings import Settings
from otatools.build.update_binary import read_updater
from otatools.build.zipping import deflate_in_parallel
from otatools.trial.packaging import kept_devices
from updater.base.atomic_output import atomic_output, scratch_folder
from updater.base.source import Progress
from updater.behaviours import Updater
from updater.check.contents import FolderContents, PackageContents, ZipContents
from updater.check.entries import zip_findings
from updater.package.archive import Archive
from updater.package.folder import list_folder
from updater.package.launcher import HEADER_SIZE, LAUNCHER, UpdaterKind, updater_kind
from updater.package.layout import PAYLOAD, UPDATE_BINARY, UPDATER_SCRIPT
from updater.package.metadata import METADATA_ENTRY, PROTOBUF_ENTRY
from updater.package.payload.headers import PROPERTIES_ENTRY
from updater.package.zip_writer import ZipWriter, add_entries

# A phone reads these in place, or a streamed update fetches them by their offsets.
_STORED = (PAYLOAD, PROPERTIES_ENTRY, "care_map.pb", "care_map.txt", "apex_info.pb")
_STORED_ENDINGS = (".patch.dat", ".new.dat.br")


@dataclass(frozen=True)
class PackRequest:
    folder: Path
    output: Path
    settings: Settings
    key: SigningKey | None = None
    key_files: tuple[Path, ...] = ()  # with its password's file; they never go into the zip
    binary: Path | None = None


@dataclass(frozen=True)
class Packed:
    checked: Checked  # with an error in it, nothing was written
    entries: list[str]
    left_out: list[str]
    has_launcher: bool


def pack(request: PackRequest, progress: Progress) -> Packed:
    folder, settings = request.folder, request.settings
    with scratch_folder(request.output.resolve().parent) as scratch:
        skipped = [path.resolve() for path in (request.output, *request.key_files)]
        skipped += kept_devices(folder)
        entries, left_out = list_folder(folder, *skipped, exclude=settings.exclude)
        if request.binary or (UPDATER_SCRIPT in entries and UPDATE_BINARY not in entries):
            entries[UPDATE_BINARY] = binary = scratch / "update-binary"
            binary.write_bytes(read_updater(request.binary) if request.binary else LAUNCHER)
            binary.chmod(0o755)
        contents = FolderContents(folder, entries)
        checked = check(contents, settings)
        if not checked.errors:
            checked = _write(request, contents, entries, checked, scratch / "zip", progress)
        header = contents.head(UPDATE_BINARY, HEADER_SIZE) if UPDATE_BINARY in entries else b""
    left_out = [name for name in left_out if not name.endswith(".part")]
    return Packed(checked, list(entries), left_out, updater_kind(header) is UpdaterKind.LAUNCHER)


def _write(
    request: PackRequest,
    contents: PackageContents,
    entries: dict[str, Path],
    checked: Checked,
    spare: Path,
    progress: Progress,
) -> Checked:
    """Adds what only the finished zip can show, such as a size that an old phone cannot open."""
    with spare.open("wb") as stream:
        _zip(stream, contents, entries, progress)
    with Archive.open(spare) as archive:
        updater = Updater(request.settings.android, contents.bundled)
        found = zip_findings(ZipContents(archive), updater)
        new = (one for one in found if one.code != "backslash")  # the folder showed that
        named = (one._replace(file=str(request.output)) for one in new)
        more = without_ignored(named, request.settings)
    if not more.errors:
        with atomic_output(request.output) as output:
            if request.key:
                sign_package(spare, request.key, output)
            else:
                with spare.open("rb") as unsigned:
                    shutil.copyfileobj(unsigned, output)
    return Checked(checked.findings + more.findings, checked.ignored + more.ignored)


def _zip(
    stream: BinaryIO, contents: PackageContents, entries: dict[str, Path], progress: Progress
) -> None:
    stored = {*_STORED, METADATA_ENTRY, PROTOBUF_ENTRY, *_patches(contents)}
    done, total = 0, sum(map(contents.size, entries)) or 1
    with ZipWriter(stream, deflate_in_parallel) as writer:
        for name in sorted(entries):
            is_stored = name in stored or name.endswith(_STORED_ENDINGS)
            add_entries(writer, {name: entries[name]}, compress=not is_stored)
            done += contents.size(name)
            progress(done / total)


def _patches(contents: PackageContents) -> Iterator[str]:
    """A block update reads its patches in place, whatever they are called."""
    if UPDATER_SCRIPT not in contents:
        return
    with suppress(ScriptError):  # beside a shell installer it need not be edify
        script = parse(contents.head(UPDATER_SCRIPT, MAX_SCRIPT_SIZE + 1), UPDATER_SCRIPT)
        for call in script.calls:
            if call.name.startswith("block_image_"):
                yield constant_argument(call, 3) or ""
