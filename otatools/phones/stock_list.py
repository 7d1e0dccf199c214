"""stock.json in a device's folder: which of its files came with the stock phone."""

import json
from collections.abc import Collection, Mapping
from contextlib import suppress

from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.marker import read_marker

FORMAT_VERSION = 1
STOCK_FILE = "stock.json"


def save_stock_list(device: VirtualDevice, paths_by_partition: Mapping[str, list[str]]) -> None:
    volumes = {}
    for name, paths in paths_by_partition.items():
        with device.open_partition(name) as partition:
            volumes[read_marker(partition)] = paths
    listing = {"format": FORMAT_VERSION, "volumes": volumes}
    device.store.replace(STOCK_FILE, json.dumps(listing).encode())


def load_stock_list(device: VirtualDevice) -> Mapping[str, Collection[str]]:
    """Returns paths by volume. The list only shortens reports, so a damaged one counts as none."""
    with suppress(OSError, ValueError, TypeError, RecursionError):
        match json.loads((device.folder / STOCK_FILE).read_bytes()):
            case {"format": int(version), "volumes": dict(volumes)} if version == FORMAT_VERSION:
                return {volume: set(paths) for volume, paths in volumes.items()}
    return {}
