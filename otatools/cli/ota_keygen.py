"""`ota keygen`: makes a signing key."""

import os
from pathlib import Path

import click

from otatools.cli.key_options import new_password, password_option
from recovery.cli.common import Command, json_option, say, say_json


@click.command("keygen", cls=Command)
@click.argument("name")
@click.option(
    "--algorithm",
    type=click.Choice(["rsa2048", "rsa4096", "ec"]),
    default="rsa2048",
    show_default=True,
    help="RSA of 2048 or 4096 bits, or ECDSA on P-256. Each signs with SHA-256.",
)
@click.option("--subject", help="The key's owner, as '/O=Acme/CN=Release' (default: NAME).")
@click.option("--encrypt", is_flag=True, help="Protect the private key with a password.")
@password_option
@json_option
def command(
    name: str,
    algorithm: str,
    subject: str | None,
    encrypt: bool,
    password_file: Path | None,
    as_json: bool,
) -> None:
    """Make a signing key.

    Writes NAME.pk8, the private key, and NAME.x509.pem, the certificate that devices trust.
    Neither is ever overwritten. --password-file implies --encrypt.
    """
    from keys.generate import check_name_is_free, generate_key
    from keys.signing import key_paths

    if not os.path.basename(name):
        raise click.BadParameter("give the key a name, as in keys/release", param_hint="NAME")
    check_name_is_free(name)
    password = new_password(password_file) if encrypt or password_file else None
    key = generate_key(name, algorithm=algorithm, subject=subject, password=password).trusted_key
    key_path, certificate_path = key_paths(name)
    if as_json:
        files = {"private_key": str(key_path), "certificate": str(certificate_path)}
        say_json({**files, "encrypted": bool(password), "key": key.as_json()})
        return
    say(f"Private key: {key_path} ({'encrypted' if password else 'no password'}; keep it secret)")
    say(f"Certificate: {certificate_path}")
    say(f"Key:         {key.description}")
    say(f"Fingerprint: {key.fingerprint}")
