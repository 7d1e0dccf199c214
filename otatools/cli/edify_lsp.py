"""`edify lsp`."""

import click

from recovery.cli.common import Command


@click.command("lsp", cls=Command, short_help="Serve an editor: findings, hover and formatting.")
@click.option("--stdio", is_flag=True, expose_value=False, hidden=True)  # some clients add it
def command() -> None:
    """Run the language server, on standard input and output.

    An editor starts it, and gets findings as you type, hover, completion and formatting.
    """
    try:
        from otatools.lsp.server import serve
    except ImportError as error:
        raise click.ClickException(
            f"the language server needs pygls 2 or later ({error}). In edify-recovery's folder, "
            "run: pip install '.[lsp]'"
        ) from error
    serve()
