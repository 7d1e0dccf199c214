"""Defines the error that a build raises."""

from updater.errors import UpdaterError


class BuildError(UpdaterError):
    """The input cannot become the package that was asked for."""
