"""`ota rehearse`."""

import shlex
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import asdict
from pathlib import Path

import click

from otatools.rehearsal.mishaps import Mishap, parse_mishap
from otatools.rehearsal.report import Failure, report_lines
from otatools.rehearsal.run import rehearsal
from otatools.rehearsal.scenarios import scenarios_for
from recovery.cli.booting import package_options
from recovery.cli.common import (
    ANY_PATH,
    INPUT_FILE,
    Command,
    device_option,
    json_option,
    say,
    say_json,
)
from recovery.cli.progress import progress_bar
from updater.errors import DeviceError
from updater.options import RunOptions


def _mishap(_context: click.Context, _option: click.Parameter, name: str | None) -> Mishap | None:
    try:
        return None if name is None else parse_mishap(name)
    except ValueError as error:
        raise click.BadParameter(str(error)) from error


@click.command(
    "rehearse", cls=Command, short_help="Find out whether an update survives every power cut."
)
@device_option
@click.option(
    "--cuts",
    type=click.IntRange(1, 10**9),
    metavar="N",
    help="Try at most N cuts (default: every point of a small package, else 50).",
)
@click.option("--seed", type=int, default=0, metavar="N", help="Pick other cuts (default: 0).")
@click.option("--faults", is_flag=True, help="Also try a full disk and an I/O error at each write.")
@click.option("--wipe_data", is_flag=True, help="Rehearse a factory reset, with no package.")
@click.option("--wipe_cache", is_flag=True, help="Rehearse a wipe of /cache, after any install.")
@click.option("--replay", callback=_mishap, metavar="CUT", help="Try only this cut, from a report.")
@click.option(
    "--keep", type=ANY_PATH, metavar="DIR", help="With --replay: save the device as it was cut."
)
@click.option(
    "-j", "--jobs", type=click.IntRange(1, 256), metavar="N", help="Processes (default: all cores)."
)
@json_option
@package_options
@click.argument("package", type=INPUT_FILE, required=False)
def command(
    device_folder: Path | None,
    cuts: int | None,
    seed: int,
    faults: bool,
    wipe_data: bool,
    wipe_cache: bool,
    replay: Mishap | None,
    keep: Path | None,
    jobs: int | None,
    as_json: bool,
    options: RunOptions,
    package: Path | None,
) -> None:
    """Find out whether a power cut during an update can brick the device.

    PACKAGE is installed once, on a copy of the device. Then other copies lose power at each point
    of that install, boot until they settle, and must end up the same. The device itself is left
    as it is. Exits with 1 if any cut is not survived, or if a step could not be cut inside.
    """
    wipes = ["--wipe_data"] * wipe_data + ["--wipe_cache"] * wipe_cache
    _check_usage(package, wipes, replay, keep)
    if device_folder is None:
        raise DeviceError(
            "a rehearsal needs a virtual device. Make one with `recovery init DIR`, then pass "
            "`-d DIR` or set RECOVERY_DEVICE"
        )
    with _aborted_by_signals(), ExitStack() as stack:
        with progress_bar("recording one run") as progress:
            scenarios = scenarios_for(package, wipes)
            prepared = stack.enter_context(
                rehearsal(device_folder, scenarios, options, seed, progress)
            )
        if replay:
            report = prepared.replay(replay, keep)
        else:
            with progress_bar("cutting the power") as progress:
                progress(0.0)
                report = prepared.run(cuts, faults=faults, jobs=jobs, progress=progress)

    def replay_command(failure: Failure) -> str:
        subject = [_as_argument(package)] if package else []
        words = ["-d", str(device_folder), *subject, *wipes, *_words_for(options)]
        return shlex.join(["ota", "rehearse", *words, f"--seed={seed}", f"--replay={failure.cut}"])

    if as_json:
        failures = [{**asdict(one), "replay": replay_command(one)} for one in report.failures]
        say_json({**asdict(report), "failures": failures, "verdict": report.verdict})
    else:
        say("\n".join(report_lines(report, replay_command)))
        if keep:
            say(f"The device as it was cut is in {keep}.")
    if report.failures or report.indivisible:
        raise SystemExit(1)


@contextmanager
def _aborted_by_signals() -> Iterator[None]:
    """Scripts rely on this command's status 1 after a signal."""
    try:
        yield
    except SystemExit:
        raise click.Abort from None


def _check_usage(
    package: Path | None, wipes: list[str], replay: Mishap | None, keep: Path | None
) -> None:
    if not package and not wipes:
        raise click.UsageError("Give a PACKAGE to rehearse, or --wipe_data or --wipe_cache.")
    if package and "--wipe_data" in wipes:
        raise click.UsageError("Recovery ignores --wipe_data beside a package: give one of them.")
    if keep and not replay:
        raise click.UsageError("--keep saves the device of one cut, so it needs --replay.")


def _as_argument(path: Path) -> str:
    return f"./{path}" if str(path).startswith("-") else str(path)


def _words_for(options: RunOptions) -> list[str]:
    words = [f"--stub={name}={value}" for name, value in options.stubs.items()]
    if options.program_time_limit:
        words.append(f"--program-time-limit={options.program_time_limit}")
    if options.keys:
        words.append(f"--keys={','.join(options.keys)}")
    words += [f"--choose={choice}" for choice in options.choices]
    words += ["--updater=package"] * options.package_updater
    return words + ["--skip-programs"] * options.skip_programs
