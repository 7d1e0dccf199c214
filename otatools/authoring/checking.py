"""A check as the package's settings ask for it, for the commands, the editor and pytest alike."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from edify.findings import Finding
from otatools.authoring.settings import Settings
from updater.check.contents import PackageContents
from updater.check.package import check_path


class Checked(NamedTuple):
    findings: list[Finding]
    ignored: int = 0  # by their code; those that a comment silenced are not counted

    @property
    def errors(self) -> int:
        return sum(finding.is_error for finding in self.findings)


def check(path: Path | PackageContents, settings: Settings) -> Checked:
    found = check_path(
        path,
        stubs=settings.stubs,
        android=settings.android,
        props=_properties(settings),
        exclude=settings.exclude,
        shellcheck="shellcheck" not in settings.ignore,
    )
    return without_ignored(found, settings)


def without_ignored(findings: Iterable[Finding], settings: Settings) -> Checked:
    found = list(findings)
    kept = [one for one in found if not {one.code, one.kind} & set(settings.ignore)]
    return Checked(kept, len(found) - len(kept))


def _properties(settings: Settings) -> Mapping[str, str]:
    if phone := settings.one_phone():
        from otatools.phones.properties import overridden

        return overridden(phone.properties, settings.properties)
    return settings.properties
