"""Formats of what a partition holds, read and written with no device, no root and no mount."""
