"""Rules for a package as a whole: its entries' names and places."""

from collections.abc import Iterator

from edify.findings import Finding, Severity
from updater.behaviours import Updater, zip_problem
from updater.check.contents import PackageContents, ZipContents
from updater.package.property_files import stale_places


def about(file: str, code: str, message: str, hint: str = "") -> Finding:
    return Finding(Severity.ERROR, code, message, hint, file)


def as_warning(finding: Finding) -> Finding:
    return finding._replace(severity=Severity.WARNING)


def zip_findings(package: PackageContents, updater: Updater) -> Iterator[Finding]:
    if names := [name for name in package.entries if "\\" in name]:
        others = f", as have {len(names) - 1} more" * (len(names) > 1)
        message = f"the entry {names[0]} has backslashes{others}, and a phone needs / for folders"
        hint = "its file is left out or misnamed; zip it again with 7-Zip or `zip -r`"
        yield about(package.name, "backslash", message, hint)
    if not isinstance(package, ZipContents):
        return
    if problem := zip_problem(package.archive, updater):
        yield about(package.name, "android-release", f"{updater} cannot open this zip: {problem}")
    for place in stale_places(package.metadata, package.archive.entries):
        hint = "the zip was repacked, so a streamed update reads other bytes; build it again"
        yield as_warning(about(package.name, "stale-offsets", place, hint))
