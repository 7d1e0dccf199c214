"""Rehearsing an update: power cuts and storage faults at each point of it, on copies of a device.

run.py records each scenario once. plan.py picks the mishaps to try, and workers.py spreads them
over the cores, where mishap_runner.py builds the device as each leaves it and boots that until it
settles. differences.py then compares it with the end of the uninterrupted run.
"""
