"""Defines `recovery` as a ramdisk has it. A subcommand is imported only when it runs."""

import importlib

import click

from edify.spelling import nearest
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

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        """Click suggests only among commands that are loaded, and none is."""
        name = args[0].replace("_", "-")
        is_unknown = name not in self._packages and not ctx.resilient_parsing
        if is_unknown and (near := nearest(name[:60], self._packages)):
            ctx.fail(f"No such command {args[0]!r}. Did you mean {near!r}?")
        return super().resolve_command(ctx, args)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self._packages:
            return None
        module = f"{self._packages[cmd_name]}.{self.name}_{cmd_name.replace('-', '_')}"
        command: click.Command = importlib.import_module(module).command
        return command


recovery = LazyGroup("recovery", "Android's recovery mode.", {"recovery.cli": DEVICE_COMMANDS})
