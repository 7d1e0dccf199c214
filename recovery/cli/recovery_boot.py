"""`recovery boot` runs one boot into recovery."""

from pathlib import Path

import click

from edify.text import printable
from recovery.address import Address
from recovery.arguments import parse_arguments
from recovery.boot import boot
from recovery.bootloader import obey
from recovery.cli.booting import (
    ANDROID_ARGUMENTS,
    Screen,
    exit_by,
    listen_option,
    mention_unfinished_work,
    run_options,
    screen_options,
)
from recovery.cli.common import Command, device_option
from updater.device.opening import open_device
from updater.options import RunOptions


@click.command("boot", cls=Command, context_settings=ANDROID_ARGUMENTS)
@device_option
@listen_option
@screen_options
@run_options
@click.argument("arguments", nargs=-1, type=click.UNPROCESSED)
def command(
    device_folder: Path | None,
    listen: Address | None,
    screen: Screen,
    options: RunOptions,
    arguments: tuple[str, ...],
) -> None:
    """Boot into recovery once.

    ARGUMENTS are Android's. With none they come from the BCB, else from /cache/recovery/command;
    with none there either, a terminal gets the menu.

    \b
      --update_package=PATH    install a package that is on the device
      --wipe_data              wipe /data, /cache and /metadata
      --wipe_cache             wipe /cache, keeping the logs
      --prompt_and_wipe_data   ask first
      --wipe_ab --wipe_package_size=N
                               erase what the wipe package in misc lists
      --sideload, --sideload_auto_reboot
      --show_text              open the menu afterwards
      --just_exit, --shutdown_after, --send_intent=TEXT, --locale=TAG,
      --reason=TEXT, --stages=N, --retry_count=N
    """
    if complaints := parse_arguments(arguments).complaints:
        raise click.UsageError(printable("\n".join(complaints)))
    with open_device(device_folder) as device:
        result = screen.show(
            device, lambda console: boot(device, console, options, arguments, listen)
        )
        obey(device, result.next)
        mention_unfinished_work(device)
    exit_by(result.outcome)
