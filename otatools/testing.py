"""Testing a flashable zip from pytest. See docs/guides/testing-a-zip.md.

def test_rom():
    assert not errors("rom/")
    with run("rom/") as result:
        assert result.success, result
        assert result.info("/system/xbin/su").mode == 0o6755
"""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from edify.findings import Finding
from otatools.authoring import checking
from otatools.authoring.running import for_existing_device, trial_request
from otatools.authoring.settings import EVERY_PHONE, Settings, read_codes, settings_for
from otatools.trial import report
from otatools.trial.result import Trial
from otatools.trial.run import Watcher, try_package
from updater.device.files import FileInfo
from updater.device.program import parse_keys
from updater.device.transfer import contents
from updater.device.virtual.device import VirtualDevice
from updater.options import RunOptions
from updater.releases import RecoveryKind

__all__ = ["Finding", "Result", "check", "errors", "run"]

StrPath = str | os.PathLike[str]


def check(
    path: StrPath,
    *,
    stubs: Collection[str] = (),
    android: float | None = None,
    props: Mapping[str, str] | None = None,
    ignore: Collection[str] = (),
) -> list[Finding]:
    """Returns what `edify check` finds. Like `run`, it reads the package's edify.toml."""
    given = Settings(
        android=android,
        ignore=read_codes(ignore),
        stubs=dict.fromkeys(stubs, "t"),
        properties=props or {},
    )
    return checking.check(Path(path), settings_for(Path(path)).under(given)).findings


def errors(
    package: StrPath, *, stubs: Collection[str] = (), android: float | None = None
) -> list[Finding]:
    """Returns what `check` finds, without the warnings."""
    return [found for found in check(package, stubs=stubs, android=android) if found.is_error]


class Result:
    """Says what came of a run. It shows itself as `edify run` would, so pytest prints the cause."""

    def __init__(self, trial: Trial) -> None:
        self._trial = trial
        self.success = trial.outcome.success
        self.verdict = str(trial.verdict)
        self.phone = trial.phone
        self.status = trial.status
        self.errors = trial.outcome.detail
        self.warnings = list(trial.outcome.warnings)
        self.skipped = list(trial.outcome.skipped)
        self.printed = trial.printed
        self.files = {one.path: str(one.change) for one in trial.files}
        self.partitions = {one.name: str(one.change) for one in trial.partitions}

    def read(self, path: str) -> bytes:
        """Reads a file, or a whole partition such as /dev/block/by-name/boot."""
        with self._open() as device, contents(device, path) as (_, _, chunks):
            return b"".join(chunks)

    def info(self, path: str) -> FileInfo:
        """Returns a file's type, size, uid, gid, mode, link, capabilities and label."""
        with self._open() as device:
            path = device.fstab.locate(path)
            device.ensure_mounted(path)
            return device.files.info(path)

    def __repr__(self) -> str:
        return "\n".join(report.ending(self._trial, full=False))

    def _open(self) -> VirtualDevice:
        return VirtualDevice.open(self._trial.device, durable=False)


@contextmanager
def run(
    package: StrPath,
    *,
    props: Mapping[str, str] | None = None,
    stubs: Mapping[str, str] | None = None,
    source: StrPath | None = None,
    skip_programs: bool = False,
    device: StrPath | None = None,
    phone: StrPath | None = None,
    android: float | None = None,
    recovery: str | None = None,
    keys: Sequence[str] = (),
) -> Iterator[Result]:
    """Installs as `edify run` does. The throwaway device can be read until the block ends."""
    if device and (props or source or phone):
        raise ValueError(
            "props, source and phone shape a new device, so they do not go with device"
        )
    saved = settings_for(Path(package))
    given = Settings(
        android=android,
        recovery=RecoveryKind(recovery) if recovery else None,
        phone=os.fspath(phone) if phone else None,
        properties=props or {},
    )
    if given.phone == EVERY_PHONE:
        raise ValueError("a result is of one phone; parametrize the test to try each")
    settings = (for_existing_device(saved) if device else saved).under(given)
    pressed = parse_keys(keys if isinstance(keys, str) else ",".join(keys))
    options = RunOptions(dict(stubs or {}), skip_programs, keys=pressed)
    request = trial_request(settings, options, Path(source) if source else None)
    folder = Path(device) if device else None
    with try_package(Path(package), request, Watcher(), device=folder) as trial:
        yield Result(trial)
