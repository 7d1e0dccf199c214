"""Why a key or a signature is refused."""


class KeysError(Exception):
    """Base of every failure this package reports on purpose."""
