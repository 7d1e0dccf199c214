"""`recovery init`."""

from dataclasses import replace
from pathlib import Path

import click

from otatools.authoring.settings import EVERY_PHONE, Settings
from otatools.cli.inputs import read_input
from otatools.cli.key_options import trusted_keys_option
from otatools.cli.settings_options import FindSettings, config_options, recovery_options
from recovery.cli.common import (
    ANY_PATH,
    INPUT_FILE,
    Command,
    key_value,
    prop_option,
    say,
    size_value,
    source_option,
)
from updater.device.fstab import parse_fstab
from updater.device.virtual.create import create_device
from updater.device.virtual.spec import DeviceSpec, PartitionSpec
from updater.options import RunOptions
from updater.releases import RecoveryBuild


@click.command("init", cls=Command)
@click.argument("folder", type=ANY_PATH, metavar="DIR")
@trusted_keys_option(required=False)
@prop_option
@click.option(
    "-p",
    "--partition",
    "partitions",
    multiple=True,
    metavar="NAME=SIZE[:GROUP]",
    help="A partition; with a group, a logical one. May be repeated.",
)
@click.option("--super", "super_size", metavar="SIZE", help="The size of the super partition.")
@click.option(
    "--group",
    "groups",
    multiple=True,
    metavar="NAME=SIZE",
    help="A group's limit. May be repeated.",
)
@click.option("--ab", is_flag=True, help="Make two slots, and run on slot a.")
@click.option(
    "--virtual-ab",
    is_flag=True,
    help="Two slots whose logical partitions exist once, and are updated through snapshots.",
)
@click.option("--fstab", type=INPUT_FILE, help="A recovery.fstab, in either format.")
@click.option(
    "--like",
    type=click.Path(exists=True, path_type=Path),
    metavar="PACKAGE",
    help="Work the device out from a zip, a folder or a script, and its edify.toml. Other "
    "options outrank that.",
)
@click.option(
    "--phone",
    metavar="NAME|FILE",
    help="Start from a stock phone (see `edify phones`), or from a phone's TOML file.",
)
@source_option
@recovery_options
@config_options
def command(
    folder: Path,
    keys: tuple[Path, ...],
    props: dict[str, str],
    partitions: tuple[str, ...],
    super_size: str | None,
    groups: tuple[str, ...],
    ab: bool,
    virtual_ab: bool,
    fstab: Path | None,
    like: Path | None,
    phone: str | None,
    source: Path | None,
    recovery: RecoveryBuild,
    find_settings: FindSettings,
) -> None:
    """Make a virtual device in DIR.

    It always has misc, cache, userdata and metadata; with no --partition or --phone, also boot,
    recovery, system and vendor. Sizes are bytes, or take K, M or G.
    """
    if phone == EVERY_PHONE:
        raise click.UsageError("a device is one phone; `edify phones` lists them")
    if source and not (like or phone):
        raise click.UsageError("--source goes with --like PACKAGE or --phone")
    spec = DeviceSpec(
        partitions=[_partition(text) for text in partitions],
        properties=props,
        trust_stores={str(path): _trust_store(path) for path in keys},
        super_size=size_value(super_size) if super_size else None,
        groups={name: size_value(size) for name, size in map(key_value, groups)},
        ab=ab,
        virtual_ab=virtual_ab,
        fstab=parse_fstab(read_input(fstab), str(fstab)) if fstab else None,
        recovery=recovery,
    )
    if like or phone:
        given = Settings(None, recovery.android, recovery.kind, phone, properties=props)
        _make_like(folder, like, find_settings(like).under(given) if like else given, spec, source)
    else:
        create_device(folder, spec)
    say(f"Made the virtual device {folder}")
    if not keys:
        say("It trusts no key, so it will refuse every package; `edify run` needs none.")


def _make_like(
    folder: Path, package: Path | None, settings: Settings, spec: DeviceSpec, source: Path | None
) -> None:
    from otatools.authoring.running import trial_request
    from otatools.trial.prepare import init_device
    from otatools.trial.report import assumptions
    from otatools.trial.verdict import source_advice

    if settings.file:
        say(f"Settings from {settings.file}")
    request = trial_request(settings, RunOptions(), source)
    spec = replace(spec, properties=request.spec.properties, recovery=request.spec.recovery)
    assumed = init_device(folder, package, replace(request, spec=spec))
    for line in assumptions(assumed.lines(), full=True):
        say(line)
    if assumed.needs_build and not source:
        say(source_advice(assumed.needs_build))


def _partition(text: str) -> PartitionSpec:
    name, rest = key_value(text)
    size, _, group = rest.partition(":")
    return PartitionSpec(name, size_value(size), group.strip() or None)


def _trust_store(path: Path) -> bytes:
    from keys.trust import parse_trust_store

    data = read_input(path)
    parse_trust_store(data, str(path))  # refuse it now, not at the first install
    return data
