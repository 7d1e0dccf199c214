"""Containers: the zip, its metadata and the A/B payload."""
