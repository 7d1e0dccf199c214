"""Edify's device functions, a file per family."""
