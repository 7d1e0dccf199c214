"""Partition images out of a package, with no device."""
