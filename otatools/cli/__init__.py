"""A thin file per command of a PC; no workflow logic."""
