"""The earlier names of the modules for super, which a released manual showed."""

import sys

from updater.device import logical as lookup
from updater.images.super import create, op_list, outline, planner, slots

__all__ = ["create", "lookup", "op_list", "outline", "planner", "slots"]

# This makes `from updater.device.super.slots import read_slot` work as well.
sys.modules.update({f"{__name__}.{name}": globals()[name] for name in __all__})
