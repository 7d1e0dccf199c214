"""--key, which takes the same NAME wherever a key signs or is trusted."""

from collections.abc import Callable
from pathlib import Path

import click

from keys.key_files import find_trust_store
from recovery.cli.common import INPUT_FILE, F

SIGNING_KEY_HELP = "Sign with NAME.pk8 and NAME.x509.pem, or NAME.key and NAME.crt."


def trusted_keys_option(*, required: bool) -> Callable[[F], F]:
    """Adds --key, passed as `keys: tuple[Path, ...]`."""

    def find(context: click.Context, option: click.Parameter, names: list[str]) -> tuple[Path, ...]:
        paths = map(find_trust_store, names)
        return tuple(Path(INPUT_FILE.convert(path, option, context)) for path in paths)

    return click.option(
        "-k",
        "--key",
        "keys",
        multiple=True,
        required=required,
        metavar="NAME",
        callback=find,
        help="Trust the key NAME, or those in a certificate, otacerts.zip or /res/keys file. "
        "May be repeated.",
    )
