"""How a script fails."""


class EdifyError(Exception):
    """Base of every failure this package reports on purpose."""
