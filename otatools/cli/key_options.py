"""The options of keys. --key takes the same NAME wherever a key signs or is trusted.

A password comes from a file, else the environment, else a prompt if there is a terminal. It is
never an argument, which other users of the machine could read.
"""

import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

import click

from keys.errors import PasswordError
from keys.key_files import find_trust_store
from recovery.cli.common import INPUT_FILE, F
from updater.base.textfile import decode_lines

if TYPE_CHECKING:
    from keys.signing import SigningKey

SIGNING_KEY_HELP = "Sign with NAME.pk8 and NAME.x509.pem, or NAME.key and NAME.crt."
PASSWORD_VARIABLE = "OTA_KEY_PASSWORD"
MAX_PASSWORD_FILE_SIZE = 1000

_HOW_TO_GIVE = f"give it with --password-file or ${PASSWORD_VARIABLE}"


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


def password_option(function: F) -> F:
    """Adds --password-file, passed as `password_file: Path | None`."""
    return click.option(
        "--password-file",
        type=INPUT_FILE,
        help=f"A file whose first line is the key's password (default: ${PASSWORD_VARIABLE}).",
    )(function)


def load_signing_key(name: str | os.PathLike[str], password_file: Path | None) -> "SigningKey":
    from keys.signing import SigningKey

    password = _given_password(password_file)
    try:
        return SigningKey.load(name, password)
    except PasswordError as error:
        if password:
            raise
        if not sys.stdin.isatty():
            raise PasswordError(f"{error}: {_HOW_TO_GIVE}") from error
    return SigningKey.load(name, click.prompt(f"Password for {name}", hide_input=True, err=True))


def new_password(password_file: Path | None) -> str:
    if password := _given_password(password_file):
        return password
    if not sys.stdin.isatty():
        raise PasswordError(f"there is no terminal to ask for a password on: {_HOW_TO_GIVE}")
    return str(click.prompt("Password", hide_input=True, confirmation_prompt=True, err=True))


def _given_password(password_file: Path | None) -> str | None:
    if password_file is None:
        return os.environ.get(PASSWORD_VARIABLE)
    with password_file.open("rb") as file:
        data = file.read(MAX_PASSWORD_FILE_SIZE + 1)
    password = decode_lines(data)[0]
    if not password or len(data) > MAX_PASSWORD_FILE_SIZE:
        raise PasswordError(
            f"{password_file} must hold a password on its first line, "
            f"and at most {MAX_PASSWORD_FILE_SIZE} bytes"
        )
    return password
