"""Testing a flashable zip from pytest: the public name of otatools.testing. It needs a PC."""

from otatools.testing import Finding, Result, StrPath, check, errors, run

__all__ = ["Finding", "Result", "StrPath", "check", "errors", "run"]
