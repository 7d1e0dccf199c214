"""Trying a package on a PC: `edify run`, and `recovery init` with --like or --phone.

assume.py works out a device that the package would accept. choice.py picks its stock phone, by
survey.py and demands.py. Its partitions come from an edify script (partitions.py, layouts.py) or
from the phone (phone_layout.py), and properties.py and stand_ins.py add what the script tests.
prepare.py makes that device, with the build of source.py on it. run.py installs as recovery does,
but for the signature. changes.py compares before and after, and verdict.py judges.
"""
