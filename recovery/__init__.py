"""The program that boots: arguments, install, wipe and logs."""

__version__ = "0.1.0"
