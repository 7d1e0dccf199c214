"""A thin file per command of a device; no workflow logic."""
