"""Finds a Virtual A/B device's snapshots, and reads a partition through one.

records.py is /metadata/ota, tables.py the marks in super's tables, and mapping.py joins those to
open a snapshot. `updater.engine.virtual_ab` makes, merges and discards them.
"""
