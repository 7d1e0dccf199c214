"""A run as the package's settings ask for it."""

from dataclasses import replace
from pathlib import Path

from otatools.authoring.settings import Settings
from otatools.trial.prepare import TrialRequest
from updater.device.virtual.spec import DeviceSpec
from updater.options import RunOptions
from updater.releases import RecoveryBuild


def trial_request(settings: Settings, options: RunOptions, source: Path | None) -> TrialRequest:
    """The package's own updater takes no stubs, so it gets none of the file's."""
    stubs = {} if options.package_updater else {**settings.stubs, **options.stubs}
    recovery = RecoveryBuild(settings.android, settings.recovery)
    spec = DeviceSpec(properties=dict(settings.properties), recovery=recovery)
    options = replace(options, stubs=stubs)
    return TrialRequest(spec, source, options, settings.one_phone(), settings.exclude)


def for_existing_device(settings: Settings) -> Settings:
    """A device is used as it is, so what would shape a new one is dropped."""
    return Settings(settings.file, exclude=settings.exclude, stubs=settings.stubs)
