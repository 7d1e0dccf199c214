"""Checks a script, a folder or a zip. The update-binary tells what kind of package it is."""

import codecs
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from edify.errors import ScriptSyntaxError
from edify.findings import Finding, error
from edify.parser import MAX_SCRIPT_SIZE, parse
from edify.source import Source, Span
from updater.base.sizes import format_size
from updater.behaviours import Updater
from updater.check.contents import FolderContents, PackageContents, ZipContents
from updater.check.entries import about, as_warning, cpu_findings, zip_findings
from updater.check.script import check_script
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.bundled import AROMA_CONFIG, AROMA_INSTALLER, is_aroma
from updater.package.folder import list_folder
from updater.package.kind import FileKind, file_kind, is_ab, is_zip
from updater.package.launcher import HEADER_SIZE, UpdaterKind, updater_kind
from updater.package.layout import PAYLOAD, UPDATE_BINARY, UPDATER_SCRIPT, layout_problem
from updater.package.metadata import MAX_METADATA_SIZE, METADATA_ENTRY


def read_script(path: Path) -> bytes:
    """Reads up to a byte past the limit. A payload would parse, as a word that a NUL ends."""
    with path.open("rb") as file:
        source = file.read(MAX_SCRIPT_SIZE + 1)
    if file_kind(source[:4]) is FileKind.PAYLOAD and source[4:5] == b"\0":
        raise PackageError(
            f"{path} is a bare A/B payload. Give the zip that it came from, or use `ota inspect`"
        )
    return source


def check_path(
    path: str | Path | PackageContents,
    *,
    stubs: Collection[str] = (),
    android: float | None = None,
    props: Mapping[str, str] | None = None,
    exclude: Collection[str] = (),
    shellcheck: bool = False,
) -> list[Finding]:
    """`stubs` are functions to take on trust. `android` is a release, such as 4.4 or 14.

    `props` are the phone's, for its CPU. `exclude` has patterns for what a folder's zip leaves out.
    """

    def rules(package: PackageContents) -> list[Finding]:
        return list(_check_package(package, stubs, android, props or {}, shellcheck))

    if isinstance(path, PackageContents):
        return rules(path)
    path = Path(path)
    if path.is_dir():
        return rules(FolderContents(path, list_folder(path, exclude=exclude).entries))
    if not is_zip(path):
        return check_script(read_script(path), str(path), None, stubs, android)
    try:
        with Archive.open(path) as archive:
            return rules(ZipContents(archive))
    except PackageError as damage:
        return [about(str(path), "bad-zip", str(damage))]


def _check_package(
    package: PackageContents,
    stubs: Collection[str],
    android: float | None,
    props: Mapping[str, str],
    shellcheck: bool,
) -> Iterator[Finding]:
    if METADATA_ENTRY in package and package.size(METADATA_ENTRY) > MAX_METADATA_SIZE:
        message = f"this is larger than the limit of {format_size(MAX_METADATA_SIZE)}"
        yield about(package.label(METADATA_ENTRY), "limit", message, "it holds a few properties")
    updater = Updater(android, package.bundled)
    yield from cpu_findings(package, updater, props)
    if not layout_problem(package.name, package.entries):  # or that explains the names
        yield from zip_findings(package, updater)
    if is_ab(package, package.metadata):
        yield from _check_ab(package)
        return
    if UPDATE_BINARY in package:
        entry = UPDATE_BINARY
        if is_aroma(package, package.head):
            yield from _check_aroma_config(package)
            entry = AROMA_INSTALLER if AROMA_INSTALLER in package else entry
        header = package.head(entry, HEADER_SIZE)
        yield from _check_updater(package, entry, header)
        if updater_kind(header) is UpdaterKind.SCRIPT or _is_disguised_script(header):
            if shellcheck:
                from updater.check.shell import shell_findings

                yield from shell_findings(package)
            return
    else:
        yield _without_updater(package)
    if UPDATER_SCRIPT in package:
        source = package.head(UPDATER_SCRIPT, MAX_SCRIPT_SIZE + 1)
        yield from check_script(source, package.label(UPDATER_SCRIPT), package, stubs, android)


def _check_aroma_config(package: PackageContents) -> list[Finding]:
    """Checks only its syntax, since each fork of AROMA has functions of its own."""
    source = package.head(AROMA_CONFIG, MAX_SCRIPT_SIZE + 1).removeprefix(codecs.BOM_UTF8)
    try:
        parse(source, package.label(AROMA_CONFIG))
    except ScriptSyntaxError as refusal:
        from edify.salvage import salvage

        return salvage(refusal, source)[0]
    return []


def _without_updater(package: PackageContents) -> Finding:
    if isinstance(package, FolderContents) and UPDATER_SCRIPT in package:
        hint = "`edify run` does without, but a phone needs one in the zip"
        found = about(package.name, "layout", f"the folder has no {UPDATE_BINARY}", hint)
        return as_warning(found)
    return about(package.name, "layout", layout_problem(package.name, package.entries) or "")


def _is_disguised_script(header: bytes) -> bool:
    return header.startswith((b"\xef\xbb\xbf#!", b"\xff\xfe#\0!", b"\xfe\xff\0#\0!"))


def _check_updater(package: PackageContents, entry: str, header: bytes) -> Iterator[Finding]:
    kind, label = updater_kind(header), package.label(entry)
    first_line = header.partition(b"\n")[0]
    if _is_disguised_script(header):
        message = "a BOM comes before the #!, so a phone cannot run this (Exec format error)"
        yield about(label, "update-binary", message, "save it as UTF-8 with no BOM")
    elif kind is UpdaterKind.UNKNOWN:
        start = f"starts with {header[:16]!r}" if header else "is empty"
        message = f"this {start}, so a phone cannot run it (Exec format error)"
        hint = "it must be an ELF program, or a script that starts with #!"
        yield about(label, "update-binary", message, hint)
    elif kind is UpdaterKind.SCRIPT:
        if first_line.endswith(b"\r"):
            message = "Windows line ends (CRLF) make a phone look for a shell that does not exist"
            span = Span(len(first_line) - 1, len(first_line))
            yield error(Source(header, label), span, "update-binary", message, "save it with LF")
    elif UPDATER_SCRIPT not in package:
        near = [name for name in package.entries if "updater-script" in name.lower()]
        hint = f"rename {min(near, key=len)}" if near else "only a shell update-binary does without"
        yield about(package.name, "layout", f"there is no {UPDATER_SCRIPT} (Status 4)", hint)


def _check_ab(package: PackageContents) -> Iterator[Finding]:
    from updater.package.payload.headers import PROPERTIES_ENTRY

    if PROPERTIES_ENTRY not in package:
        hint = "it gives the payload's sizes and hashes; `ota build --type ab` writes both"
        yield about(package.name, "layout", f"there is no {PROPERTIES_ENTRY}", hint)
    if package.is_deflated(PAYLOAD):
        message = f"{PAYLOAD} is compressed (deflated), and a phone reads it in place"
        yield about(package.name, "compressed-entry", message, f"store it: zip -n {PAYLOAD}")
    if file_kind(start := package.head(PAYLOAD, 8)) is not FileKind.PAYLOAD:
        message = f"this is no A/B payload: it starts with {start!r}, not CrAU"
        yield about(package.label(PAYLOAD), "layout", message, "`ota inspect` says what it is")
