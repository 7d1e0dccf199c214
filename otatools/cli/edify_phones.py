"""`edify phones`."""

import click

from otatools.phones.reading import SHARED_BASE, STOCK_PHONES, phone_file, read_phone
from recovery.cli.common import Command, say


@click.command("phones", cls=Command)
@click.argument("name", required=False, type=click.Choice([*STOCK_PHONES, SHARED_BASE]))
def command(name: str | None) -> None:
    """List the stock phones, or print one's file, to copy and edit.

    `edify run` and `recovery init` take a phone's name or file with --phone.
    """
    if name:
        click.echo(phone_file(name).read_text(), nl=False)
        return
    for each in STOCK_PHONES:
        say(f"{each:<{max(map(len, STOCK_PHONES))}}  {read_phone(each).description}")
