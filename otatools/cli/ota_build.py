"""`ota build`: makes a signed package from target files."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from keys.key_files import find_key_files
from otatools.cli.key_options import SIGNING_KEY_HELP, load_signing_key, password_option
from otatools.cli.outputs import binary_option, output_argument
from recovery.cli.common import (
    INPUT_FILE,
    Command,
    json_option,
    key_value,
    prop_option,
    say,
    say_json,
)
from recovery.cli.progress import progress_bar
from updater.base.sizes import format_size

if TYPE_CHECKING:
    from otatools.build.job import Job

_BUILD = click.Path(exists=True, path_type=Path)
_TYPE_NAMES = {"file": "file-based", "block": "block-based", "ab": "A/B"}


@click.command("build", cls=Command)
@click.argument("target", type=_BUILD)
@output_argument
@click.option(
    "--type", "kind", type=click.Choice(list(_TYPE_NAMES)), help="Default: what TARGET says."
)
@click.option("--block", is_flag=True, help="The same as --type block.")
@click.option(
    *("-k", "--key", "--package_key", "key_name"),
    metavar="NAME",
    help=SIGNING_KEY_HELP,
)
@click.option(
    *("-s", "--source", "-i", "--incremental_from", "source"),
    type=_BUILD,
    metavar="OLD",
    help="Make an incremental from this build.",
)
@click.option(
    "-w", "--wipe_data", "--wipe_user_data", "wipe", is_flag=True, help="Erase the user's data too."
)
@click.option("--downgrade", is_flag=True, help="Go to an older build. Needs -i; erases the data.")
@click.option("--override_timestamp", is_flag=True, help="As --downgrade, but keep the data.")
@click.option("-e", "--extra_script", type=INPUT_FILE, help="Edify to run after the update.")
@click.option("--hooks", type=INPUT_FILE, help="A Python file with the device's own steps.")
@click.option("--skip_postinstall", is_flag=True, help="Leave out an A/B build's postinstall.")
@click.option("--spl_downgrade", is_flag=True, help="Allow an older patch level; erases the data.")
@click.option("--two_step", is_flag=True, help="Install the new recovery first, and update in it.")
@click.option("--partial", "only", metavar="NAMES", help="A/B: write only these partitions.")
@binary_option
@click.option("--no_signing", is_flag=True, help="Leave the zip unsigned.")
@click.option(
    "--worker_threads", type=click.IntRange(1, 32), metavar="N", help="Default: one for each core."
)
@click.option(
    *("--force_minor_version", "minor_version"),
    type=click.IntRange(2, 9),
    metavar="N",
    help="A/B: the payload version that OLD takes.",
)
@click.option("--disable_vabc", is_flag=True, help="A/B: do not compress the snapshots.")
@click.option("--disable_verity_computation", is_flag=True, help="A/B: send hash trees and FEC.")
@click.option("--disable_fec_computation", is_flag=True, help="A/B: send the FEC.")
@prop_option
@click.option(
    *("--source-prop", "source_props"),
    multiple=True,
    metavar="KEY=VALUE",
    help="A system property of OLD. May be repeated.",
)
@click.option("--verify", is_flag=True, help="Install on a virtual device, and compare the result.")
@click.option(
    "--stub",
    "stubs",
    multiple=True,
    metavar="NAME[=VALUE]",
    help="For --verify: a vendor function to skip.",
)
@click.option("--skip-programs", is_flag=True, help="For --verify: skip what cannot run here.")
@password_option
@json_option
def command(
    output: Path,
    kind: str | None,
    block: bool,
    key_name: str | None,
    only: str | None,
    props: dict[str, str],
    source_props: tuple[str, ...],
    verify: bool,
    stubs: tuple[str, ...],
    skip_programs: bool,
    password_file: Path | None,
    as_json: bool,
    **fields: Any,
) -> None:
    """Build a signed update package.

    TARGET and OLD are Android's target files, as a zip or a folder, or a folder of NAME.img.
    """
    from otatools.build.build import build_package
    from otatools.build.job import BuildRequest, PackageType
    from updater.base.atomic_output import refuse_overwriting

    if block and kind not in (None, "block"):
        raise click.UsageError(f"--block contradicts --type {kind}.")
    kind = "block" if block else kind
    fields |= {"properties": props, "source_properties": dict(map(key_value, source_props))}
    fields["partial"] = tuple((only or "").replace(",", " ").split())
    if only is not None and not fields["partial"]:
        raise click.UsageError('--partial needs the names of partitions, such as "system product".')
    request = BuildRequest(type=PackageType(kind) if kind else None, **fields)
    if request.goes_back and request.source is None:
        flag = "--downgrade" if request.downgrade else "--override_timestamp"
        raise click.UsageError(f"{flag} needs -i OLD: a full package would downgrade any build.")
    if request.minor_version and request.source is None:
        raise click.UsageError("--force_minor_version needs -i OLD.")
    if request.no_signing and verify:
        raise click.UsageError("--verify installs through recovery, which needs a signature.")
    if key_name is None and not request.no_signing:
        raise click.UsageError("Missing option '-k' / '--key'. Give a key, or --no_signing.")
    key = None
    if key_name is not None:
        refuse_overwriting(output, password_file, *find_key_files(key_name))
        key = load_signing_key(key_name, password_file)
    check = _checker(stubs, skip_programs) if verify else None
    job = build_package(request, key, output, progress_bar, check)
    _report(job, output, verify, as_json)


def _checker(stubs: tuple[str, ...], skip_programs: bool) -> Callable[..., None]:
    from otatools.build_check import verify_build
    from updater.options import RunOptions, read_stubs

    return partial(verify_build, options=RunOptions(read_stubs(stubs), skip_programs))


def _report(job: "Job", output: Path, verified: bool, as_json: bool) -> None:
    for warning in job.warnings:
        say(f"Warning: {warning}", err=True)
    size, partitions = output.stat().st_size, job.volumes + job.images
    if as_json:
        say_json(
            {
                "output": str(output),
                "size": size,
                "type": job.type,
                "incremental": job.source is not None,
                "downgrade": job.request.goes_back,
                "wipe": job.request.wipes,
                "partitions": partitions,
                "signed": not job.request.no_signing,
                "verified": verified,
                "warnings": job.warnings,
            }
        )
        return
    scope = "downgrade" if job.request.goes_back else "incremental" if job.source else "full"
    scope = f"{'unsigned ' * job.request.no_signing}{'partial ' * bool(job.request.partial)}{scope}"
    what = f"{scope} {_TYPE_NAMES[job.type]} package of {', '.join(partitions)}"
    say(f"{output}: {what}, {format_size(size)}{'; it erases user data' * job.request.wipes}")
    if verified:
        say("Verified: on a virtual device it gives exactly the target")
