"""The options that say which Android release, and which kind of recovery, to behave as."""

import functools
from collections.abc import Callable
from typing import Any

import click

from recovery.cli.common import Callback
from updater.releases import RecoveryBuild, RecoveryKind, parse_release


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
