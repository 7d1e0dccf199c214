"""A real device takes these options from its properties, as nobody types its command line."""

from dataclasses import replace

from updater.device.base import Device
from updater.options import RunOptions

UI_PROPERTY = "ro.recovery.ui"
BUILTIN_UPDATER_PROPERTY = "ro.recovery.builtin_updater"
VIEWS = ("full", "plain", "json")

_TRUE = ("1", "y", "yes", "on", "true")  # as Android reads a boolean


def configured_view(device: Device) -> str | None:
    """The full view is not forced: it is the default wherever it can be drawn."""
    view = device.properties().get(UI_PROPERTY)
    return view if view in ("plain", "json") else None


def configured_options(device: Device, options: RunOptions) -> RunOptions:
    if device.properties().get(BUILTIN_UPDATER_PROPERTY) in _TRUE:
        return replace(options, builtin_updater=True)
    return options
