"""The `recovery`, `edify` and `ota` commands. A subcommand is imported only when it runs."""

import importlib

import click

from recovery.cli.common import Command


class LazyGroup(Command, click.Group):
    """Finds `GROUP NAME` as `command` in the module `recovery.cli.GROUP_NAME`."""

    def __init__(self, name: str, summary: str, subcommands: str) -> None:
        super().__init__(name, help=summary, no_args_is_help=True)
        self._subcommands = subcommands.split()

    def list_commands(self, ctx: click.Context) -> list[str]:
        return self._subcommands

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._subcommands:
            return None
        module = importlib.import_module(f"recovery.cli.{self.name}_{cmd_name.replace('-', '_')}")
        command: click.Command = module.command
        return command


recovery = LazyGroup(
    "recovery",
    "Android's recovery mode, on a virtual device or on this machine. Start with `recovery demo`.",
    "demo init boot install reboot sideload push pull ls status slot mkramdisk",
)
edify = LazyGroup(
    "edify",
    "Check, run and format updater-scripts and flashable zips.",
    "check run fmt eval",
)
ota = LazyGroup(
    "ota",
    "Sign, verify, take apart, build and rehearse update packages.",
    "keygen sign verify inspect extract build target-files rehearse",
)
