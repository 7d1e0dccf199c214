"""The options that edify.toml can also hold, and those that choose the file."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from otatools.authoring.settings import Settings, read_codes, read_settings, settings_for
from recovery.cli.common import INPUT_FILE, Callback, prop_option
from updater.options import read_stubs
from updater.releases import RecoveryBuild, RecoveryKind, parse_release

FindSettings = Callable[[Path], Settings]  # takes a package


def config_options(function: Callback) -> Callback:
    """Adds --config and --no-config, passed as `find_settings: FindSettings`."""

    @click.option("--config", type=INPUT_FILE, help="Read this in place of edify.toml.")
    @click.option("--no-config", is_flag=True, help="Read no edify.toml.")
    @functools.wraps(function)
    def with_config(config: Path | None, no_config: bool, **others: Any) -> None:
        if config and no_config:
            raise click.UsageError("--config contradicts --no-config")
        chosen = read_settings(config) if config else Settings()
        find = (lambda _package: chosen) if config or no_config else settings_for
        function(find_settings=find, **others)

    return with_config


def check_options(function: Callback) -> Callback:
    """Adds all that shapes a check, passed as `find_settings: FindSettings`."""

    @android_option("Flag what the updater of this Android release lacks, such as 4.4 or 14.")
    @click.option("--phone", metavar="NAME|FILE", help="Test the update-binary against its CPU.")
    @prop_option
    @click.option(
        "--stub",
        "stubs",
        multiple=True,
        metavar="NAME[=VALUE]",
        help="Accept this vendor function. May be repeated.",
    )
    @click.option(
        "--ignore",
        multiple=True,
        metavar="CODE",
        callback=_codes,
        help="Leave out the findings that have this code. May be repeated.",
    )
    @config_options
    @functools.wraps(function)
    def with_options(
        android: float | None,
        phone: str | None,
        props: dict[str, str],
        stubs: tuple[str, ...],
        ignore: tuple[str, ...],
        find_settings: FindSettings,
        **others: Any,
    ) -> None:
        given = Settings(
            android=android, phone=phone, ignore=ignore, stubs=read_stubs(stubs), properties=props
        )
        function(find_settings=lambda package: find_settings(package).under(given), **others)

    return with_options


def _codes(_context: click.Context, _option: click.Parameter, texts: list[str]) -> tuple[str, ...]:
    try:
        return read_codes(texts)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


def android_option(summary: str) -> Callable[[Callback], Callback]:
    """Adds --android, passed as `android: float | None`."""
    return click.option("--android", metavar="N", callback=_release, help=summary)


def recovery_options(function: Callback) -> Callback:
    """Adds --android and --recovery, passed as `recovery: RecoveryBuild`."""

    @android_option("Behave as the updater and the recovery of this release, such as 4.4 or 14.")
    @click.option(
        "--recovery",
        "kind",
        type=click.Choice([kind.value for kind in RecoveryKind], case_sensitive=False),
        help="Behave as this recovery. aosp is a phone's stock one.",
    )
    @functools.wraps(function)
    def with_recovery(android: float | None, kind: str | None, **others: Any) -> None:
        function(recovery=RecoveryBuild(android, RecoveryKind(kind) if kind else None), **others)

    return with_recovery


def _release(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    release = None if text is None else parse_release(text)
    if text is not None and release is None:
        raise click.BadParameter(f"{text!r} is no release with edify; write one as 4.4 or 14")
    return release
