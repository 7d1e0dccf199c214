"""`recovery status` shows a device's state."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import click

from recovery.cli.common import Command, device_option, json_option, say, say_json
from recovery.cli.recovery_slot import slot_lines
from recovery.status import device_status
from updater.base.sizes import format_size
from updater.device.opening import open_device


@click.command("status", cls=Command, short_help="Show the device's state and its last install.")
@device_option
@json_option
def command(device_folder: Path | None, as_json: bool) -> None:
    """Show the BCB, the last install, the trusted keys, the partitions and the properties."""
    with open_device(device_folder) as device:
        status = device_status(device)
    if as_json:
        say_json(status)
    else:
        say("\n".join(_lines(status)))


def _lines(status: dict[str, Any]) -> Iterator[str]:
    bcb, last = status["bcb"], status["last_install"]
    if status["slot"]:
        yield f"Slot: {status['slot']}"
        yield from (f"  {line}" for line in slot_lines(status["slots"] or {}))
    if status["snapshots"]:
        yield from _snapshot_lines(status["snapshots"])
    stage = f"(stage {bcb['stage']})" if bcb["stage"] else ""
    yield "BCB: " + (" ".join(filter(None, [bcb["command"], *bcb["arguments"], stage])) or "empty")
    if last:
        result = "succeeded" if last["success"] else "failed"
        yield f"Last install: {last['package']} {result} ({', '.join(last['details'])})"
    else:
        yield "Last install: none"
    yield "Trusted keys:" if status["keys"] else "Trusted keys: none"
    yield from (f"  {key}" for key in status["keys"])
    yield "Partitions:"
    for partition in status["partitions"]:
        group = f"  logical, in {partition['group']}" if partition["group"] else ""
        yield f"  {partition['name']:<16} {format_size(partition['size']):>10}{group}"
    yield "Properties:"
    yield from (f"  {key}={value}" for key, value in status["properties"].items())


def _snapshot_lines(snapshots: dict[str, Any]) -> Iterator[str]:
    facts = [snapshots["problem"] or snapshots["state"].replace("_", " ")]
    if snapshots["target_slot"]:
        facts.append(f"from slot {snapshots['source_slot']} to {snapshots['target_slot']}")
    yield "Snapshots: " + ", ".join(facts + ["rolled back"] * snapshots["rolled_back"])
    for each in snapshots["partitions"]:
        in_super, in_data = format_size(each["cow_in_super"]), format_size(each["cow_in_data"])
        yield (
            f"  {each['name']:<16} {each['state']}, compression {each['compression']}, "
            f"COW {in_super} in super and {in_data} in /data"
        )
