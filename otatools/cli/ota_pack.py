"""`ota pack`."""

from pathlib import Path

import click

from keys.key_files import find_key_files
from otatools.authoring import reports
from otatools.cli.key_options import SIGNING_KEY_HELP, load_signing_key, password_option
from otatools.cli.outputs import binary_option, output_argument
from otatools.cli.painting import say_findings
from otatools.cli.settings_options import FindSettings, check_options
from recovery.cli.common import Command, json_option, say, say_json
from recovery.cli.progress import progress_bar
from updater.package.layout import PAYLOAD

_LAUNCHER_WARNING = (
    "this zip has no compiled update-binary, so only edify-recovery installs it. For TWRP or a "
    "stock recovery, pass --binary with a ROM zip for that phone"
)
_PAYLOAD_WARNING = f"{PAYLOAD} keeps its own signature; `ota sign --payload` signs it too"


@click.command("pack", cls=Command, short_help="Check a folder, zip it and sign it.")
@click.argument("folder", type=click.Path(exists=True, file_okay=False, path_type=Path))
@output_argument
@click.option("-k", "--key", "key_name", metavar="NAME", help=SIGNING_KEY_HELP)
@password_option
@binary_option
@check_options
@json_option
def command(
    folder: Path,
    output: Path,
    key_name: str | None,
    password_file: Path | None,
    binary: Path | None,
    find_settings: FindSettings,
    as_json: bool,
) -> None:
    """Zip what is in FOLDER as a phone needs it, and sign it if there is a key.

    It is checked first, and an error leaves nothing written. The same files give the same bytes.
    """
    from otatools.authoring.pack import PackRequest, pack
    from updater.base.atomic_output import refuse_overwriting

    secrets = (*(find_key_files(key_name) if key_name else ()), *filter(None, [password_file]))
    refuse_overwriting(output, *secrets, *filter(None, [binary]))
    key = load_signing_key(key_name, password_file) if key_name else None
    request = PackRequest(folder, output, find_settings(folder), key, secrets, binary)
    with progress_bar("Packing") as progress:
        packed = pack(request, progress)
    checked = packed.checked
    error = f"{output} was not written, as the check found errors" if checked.errors else None
    warnings = [_LAUNCHER_WARNING] * packed.has_launcher
    warnings += [_PAYLOAD_WARNING] * bool(key and PAYLOAD in packed.entries)
    if as_json:
        say_json(
            {
                "success": not error,
                "error": error,
                "output": str(output),
                "key": key.trusted_key.as_json() if key else None,
                "entries": packed.entries,
                "left_out": packed.left_out,
                "findings": list(map(reports.as_json, checked.findings)),
                "warnings": warnings,
            }
        )
    elif checked.findings or checked.ignored:
        say_findings(checked, [request.settings.file], err=True)
    if error:
        raise click.ClickException(error)
    for warning in warnings:
        say(f"Warning: {warning}", err=True)
    if not as_json:
        if packed.left_out:
            say(f"left out: {', '.join(packed.left_out)}")
        signature = f"signed by {key.trusted_key}" if key else "not signed"
        say(f"{output}: {len(packed.entries)} entries, {signature}")
