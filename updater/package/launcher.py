"""What kind of program a package's update-binary is."""

from enum import Enum, auto

from updater.base.elf import ELF_MAGIC

# For packages that bring no compiled updater. Recovery knows the second line and runs its own.
LAUNCHER = b'#!/bin/sh\n# edify-recovery: built-in updater\nexec update-binary "$@"\n'
HEADER_SIZE = 256


class UpdaterKind(Enum):
    LAUNCHER = auto()
    COMPILED = auto()  # taken to be an edify interpreter
    SCRIPT = auto()
    UNKNOWN = auto()


def updater_kind(header: bytes) -> UpdaterKind:
    """`header` is the program, or at least its first HEADER_SIZE bytes."""
    if header[:HEADER_SIZE].splitlines()[:2] == LAUNCHER.splitlines()[:2]:
        return UpdaterKind.LAUNCHER
    if header.startswith(ELF_MAGIC):
        return UpdaterKind.COMPILED
    return UpdaterKind.SCRIPT if header.startswith(b"#!") else UpdaterKind.UNKNOWN
