"""Trying a package on a PC: `edify run` and `recovery init --like`.

assume.py works out a device that the package would accept, from properties.py, partitions.py,
layouts.py and stand_ins.py. source.py puts the build on it that an incremental needs. run.py
installs as recovery does, but for the signature, and changes.py compares before and after.
"""
