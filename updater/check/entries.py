"""Rules for a package as a whole: its entries' names and places, and its updater's CPU."""

from collections.abc import Iterator, Mapping

from edify.findings import Finding, Severity
from updater.base.elf import elf_architecture
from updater.base.sizes import MIB
from updater.base.textfile import parse_properties
from updater.behaviours import Updater, zip_problem
from updater.check.contents import PackageContents, ZipContents
from updater.package.property_files import stale_places

_BUILD_PROPS = ("system/build.prop", "system/system/build.prop")
_FIRST_WITH_ONLY_64_BITS = 14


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


def cpu_problem(program: bytes, properties: Mapping[str, str]) -> str | None:
    """Says why a phone with these properties would not start an update-binary, if it would not."""
    if not _states_cpu(properties):
        return None
    from updater.device.cpu import Cpu

    built_for, cpu = elf_architecture(program), Cpu.of(properties)
    if built_for is None or cpu.runs(built_for):
        return None
    return (
        f"the update-binary is for {'32-bit ARM' if built_for == 'ARM' else built_for}, and the "
        f"phone runs only {' and '.join(cpu.architectures)} programs (ERROR 255)"
    )


def _states_cpu(properties: Mapping[str, str]) -> bool:
    return any(key.startswith("ro.product.cpu.abi") for key in properties)


def cpu_findings(
    package: PackageContents, updater: Updater, properties: Mapping[str, str]
) -> Iterator[Finding]:
    """Only what the user says of the phone is sure. A ROM's own build.prop is a strong hint."""
    program, hint = updater.bundled.program, "take the update-binary from a ROM for that phone"
    own = [package.head(name, MIB) for name in _BUILD_PROPS if name in package]
    if problem := cpu_problem(program, properties):
        yield about(package.name, "cpu", problem, hint)
    elif _states_cpu(properties):
        return
    elif own and (problem := cpu_problem(program, parse_properties(own[0]))):
        yield as_warning(about(package.name, "cpu", f"by its own build.prop, {problem}", hint))
    elif (updater.android or 0) >= _FIRST_WITH_ONLY_64_BITS and elf_architecture(program) == "ARM":
        problem = "the update-binary is for 32-bit ARM, which many phones of that release lack"
        yield as_warning(about(package.name, "cpu", problem, hint))
