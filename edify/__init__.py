"""The edify language."""
