"""This is the program that boots. It takes its arguments, installs or wipes, and leaves a log."""

__version__ = "0.1.0"
