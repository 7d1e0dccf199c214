"""A thin file per command; no workflow logic."""
