"""Finds the distributions that the project's packages for a device depend on."""

import importlib.metadata
import re
from collections.abc import Iterable, Iterator
from importlib.metadata import Distribution
from pathlib import Path

from otatools.ramdisk.errors import RamdiskError

DISTRIBUTION = "edify-recovery"
DEVICE_PACKAGES = ("keys", "edify", "updater", "recovery")

_IMPORT = re.compile(rb"^ *(?:import|from) (\w+)", re.MULTILINE)


def our_distribution() -> Distribution:
    try:
        return importlib.metadata.distribution(DISTRIBUTION)
    except importlib.metadata.PackageNotFoundError:
        raise RamdiskError(
            f"{DISTRIBUTION} is not installed, so its dependencies are unknown; `pip install` it"
        ) from None


def dependency_modules() -> set[str]:
    """Lists the top-level modules of all that the project requires, directly or not."""
    return {name for one in dependencies() for name in _top_level_names(one)}


def dependencies() -> list[Distribution]:
    found: dict[str, Distribution] = {}
    pending = [our_distribution()]
    while pending:
        for _, distribution in _required_by(pending.pop()):
            if found.setdefault(distribution.name, distribution) is distribution:
                pending.append(distribution)
    return list(found.values())


def device_requirements(packages: Iterable[Path]) -> list[str]:
    """Lists our requirements but for those that none of these packages imports."""
    sources = (path.read_bytes() for package in packages for path in package.rglob("*.py"))
    imported = {name.decode() for source in sources for name in _IMPORT.findall(source)}
    required = _required_by(our_distribution())
    return sorted({text for text, one in required if _top_level_names(one) & imported})


def _required_by(distribution: Distribution) -> Iterator[tuple[str, Distribution]]:
    """One that is not installed is for another platform or version of Python."""
    for requirement in distribution.requires or []:
        if not re.search(r"\bextra\s*==", requirement):
            name = re.split(r"[^\w.-]", requirement)[0]
            for installed in importlib.metadata.distributions(name=name):
                yield requirement, installed


def _top_level_names(distribution: Distribution) -> set[str]:
    files = [file for file in distribution.files or [] if file.suffix in (".py", ".so")]
    names = {file.parts[0].removesuffix(".py") for file in files}
    names = {name.partition(".")[0] if name.endswith(".so") else name for name in names}
    # A system package lists no files.
    names = names or set((distribution.read_text("top_level.txt") or "").split())
    return set(filter(str.isidentifier, names))
