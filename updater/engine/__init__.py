"""The A/B update engine: a payload goes into the slot that is not running.

update.py runs the four actions on an open device: plan.py and source.py check all that can be
known before a write, download.py writes, readback.py and verity.py finish and verify the
partitions, and postinstall.py and switch.py hand over to the new slot. pipeline.py applies
operations on all cores, for the engine and for image.py, which `ota extract` uses.

virtual_ab/ has what differs where the logical partitions exist once. daemon.py and service.py put
all that behind a Unix socket, and client.py is its Python API.
"""
