"""Tests a flashable zip from pytest, on a PC. This is the public name of otatools.testing."""

from otatools.testing import Finding, Result, StrPath, check, errors, run

__all__ = ["Finding", "Result", "StrPath", "check", "errors", "run"]
