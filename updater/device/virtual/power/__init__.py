"""Power cuts and storage faults on a virtual device.

recording.py notes every operation of a run, with its data. cuts.py decides which of them are on
storage after a cut, and replay.py makes those on a copy of the starting device, which copies.py
keeps cheap. faults.py makes an operation fail instead.
"""
