"""The failure of a build."""

from updater.errors import UpdaterError


class BuildError(UpdaterError):
    """The input cannot become the package that was asked for."""
