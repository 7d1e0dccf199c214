"""The `recovery` command as a ramdisk has it. A subcommand is imported only when it runs."""

import importlib

import click

from recovery.cli.common import Command

DEVICE_COMMANDS = "boot install request reboot sideload push pull ls status slot"


class LazyGroup(Command, click.Group):
    """Finds `GROUP NAME` as `command` in the module `GROUP_NAME` of the package that lists it."""

    def __init__(self, name: str, summary: str, by_package: dict[str, str]) -> None:
        super().__init__(name, help=summary, no_args_is_help=True)
        self._packages = {
            command: package for package, names in by_package.items() for command in names.split()
        }

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self._packages)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._packages:
            return None
        module = f"{self._packages[cmd_name]}.{self.name}_{cmd_name.replace('-', '_')}"
        command: click.Command = importlib.import_module(module).command
        return command


recovery = LazyGroup("recovery", "Android's recovery mode.", {"recovery.cli": DEVICE_COMMANDS})
