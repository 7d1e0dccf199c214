"""`update_engine`: the A/B daemon."""

from pathlib import Path

import click

from recovery.cli.common import Command, device_option, say


@click.command("update_engine", cls=Command)
@device_option
@click.option("--exit_when_idle", is_flag=True, help="Leave once there is no work and no client.")
def command(device_folder: Path | None, exit_when_idle: bool) -> None:
    """Serve A/B updates to update_engine_client, one at a time, until interrupted.

    The client starts a daemon itself when none runs; run this one to watch its log.
    """
    from updater.engine.daemon import Daemon

    Daemon(device_folder, lambda line: say(line, err=True)).serve(exit_when_idle=exit_when_idle)
