"""`update_engine_client`: Android's flags, for the A/B daemon."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

from recovery.cli.common import Command, device_option, json_option
from recovery.cli.engine_report import EngineReport
from updater.engine.client import ErrorCode, Result, UpdateEngine, UpdateError

_BYTES = click.IntRange(0, 2**62)
_ACTIONS = {
    "update": "Start an update from --payload.",
    "suspend": "Pause the update.",
    "resume": "Go on with a suspended update.",
    "cancel": "End the update. Applying it again goes on from where it stopped.",
    "reset_status": "Take back an applied update and its wipe, and forget a partial one.",
    "verify": "Tell whether the payload would apply, writing no partition.",
    "allocate": "Reserve the space for the new slot and its snapshots ahead of the update.",
    "merge": "Merge the snapshots of a slot that is marked successful, and wait.",
    "status": "Show what the engine is doing.",
}


@dataclass(frozen=True)
class _Payload:
    location: str | None
    offset: int
    size: int
    headers: tuple[str, ...]

    def arguments(self) -> tuple[str, int, int, tuple[str, ...]]:
        assert self.location is not None
        return self.location, self.offset, self.size, self.headers


class _AndroidFlags(Command):
    """Takes Android's forms of a flag too: -flag, --flag=true, --flag=false and --noflag."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        is_switch = {
            name.removeprefix("--"): option.is_flag
            for option in self.get_params(ctx)
            if isinstance(option, click.Option)
            for name in option.opts
        }
        words = [_respelt(word, is_switch) for word in args]
        return super().parse_args(ctx, [word for word in words if word is not None])


def _respelt(word: str, is_switch: Mapping[str, bool]) -> str | None:
    """Returns None for a switch that is turned off."""
    if not word.startswith("-"):
        return word
    name, equals, value = word.lstrip("-").partition("=")
    if is_switch.get(name.removeprefix("no")) and value in ("", "true", "false"):
        is_on = (value != "false") != name.startswith("no")
        return f"--{name.removeprefix('no')}" if is_on else None
    return f"--{name}{equals}{value}" if name in is_switch else word


def _action_flags(function: Any) -> Any:
    for name, summary in reversed(_ACTIONS.items()):
        function = click.option(f"--{name}", is_flag=True, help=summary)(function)
    return function


@click.command("update_engine_client", cls=_AndroidFlags, no_args_is_help=True)
@device_option
@_action_flags
@click.option(
    "--switch_slot",
    type=bool,
    metavar="true|false",
    help="Have an applied update boot next, or not.",
)
@click.option("--follow", is_flag=True, help="Show the progress, and exit with the result.")
@click.option("--payload", metavar="URL", help="An OTA zip or payload.bin: a path or a URL.")
@click.option("--offset", type=_BYTES, default=0, metavar="N", help="Where the payload starts.")
@click.option("--size", type=_BYTES, default=0, metavar="N", help="How long the payload is.")
@click.option("--headers", multiple=True, help="KEY=VALUE, one to a line. Adds to a zip's own.")
@click.option(
    "--metadata", metavar="URL", help="In place of --payload: a payload up to its data is enough."
)
@click.option(
    "--skip-programs", is_flag=True, help="Go on past postinstall programs that cannot run here."
)
@click.option(
    "--program-time-limit",
    type=click.FloatRange(0, 7 * 24 * 3600, min_open=True),
    metavar="SECONDS",
    help="How long each postinstall program may run.",
)
@json_option
def command(
    device_folder: Path | None,
    switch_slot: bool | None,
    follow: bool,
    payload: str | None,
    offset: int,
    size: int,
    headers: tuple[str, ...],
    metadata: str | None,
    skip_programs: bool,
    program_time_limit: float | None,
    as_json: bool,
    **flags: bool,
) -> None:
    """Apply an A/B update to the slot that is not running.

    \b
      update_engine_client -d DIR --update --follow --payload=ota.zip
      recovery reboot -d DIR

    A daemon is started if none runs. Of a zip, the offset, size and headers are worked out.
    """
    chosen = [name for name in _ACTIONS if flags[name]]
    chosen += [] if switch_slot is None else ["switch_slot" if switch_slot else "switch_back"]
    if len(chosen) > 1 or not (chosen or follow):
        raise click.UsageError(f"give one of --{', --'.join(_ACTIONS)}, --switch_slot or --follow")
    action = chosen[0] if chosen else "follow"
    location = payload if action == "update" else metadata or payload
    if action in ("update", "verify", "allocate") and not location:
        raise click.UsageError(
            f"--{action} needs --payload" + " or --metadata" * (action != "update")
        )

    report = EngineReport(as_json)
    try:
        with UpdateEngine(
            device_folder, skip_programs=skip_programs, program_time_limit=program_time_limit
        ) as engine:
            success = _run(
                engine, action, _Payload(location, offset, size, headers), follow, report
            )
    except UpdateError as error:
        success = report.refused(Result(error.code, str(error)))
    if not success:
        raise SystemExit(1)


def _run(
    engine: UpdateEngine, action: str, payload: _Payload, follow: bool, report: EngineReport
) -> bool:
    match action:
        case "status":
            return report.status(engine.status())
        case "verify":
            return report.applicable(engine.verify_payload_metadata(*payload.arguments()))
        case "allocate":
            required = engine.allocate_space(*payload.arguments())
            cause = engine.verify_payload_metadata(*payload.arguments()).message if required else ""
            return report.allocated(required, cause)
        case "merge":
            engine.bind(report)
            engine.cleanup_applied_payload()
            return report.merged(engine.wait())
        case "reset_status":
            engine.reset_status()
        case "switch_back":
            engine.reset_should_switch_slot_on_reboot()
        case "suspend":
            engine.suspend()
        case _:
            # A switch is waited for, since a reboot usually comes next.
            return _start(engine, action, payload, follow or action == "switch_slot", report)
    return report.status(engine.status())


def _start(
    engine: UpdateEngine, action: str, payload: _Payload, follow: bool, report: EngineReport
) -> bool:
    if follow:
        engine.bind(report, catch_up=action == "follow")
    if action == "update":
        engine.apply_payload(*payload.arguments())
    elif action == "switch_slot":
        engine.set_should_switch_slot_on_reboot(payload.location, payload.headers)
    elif action == "resume":
        engine.resume()
    elif action == "cancel":
        engine.cancel()
    if not follow:
        return report.accepted(action)
    result = engine.wait()
    return report.completed(result) or (action, result.code) == ("cancel", ErrorCode.kUserCanceled)
