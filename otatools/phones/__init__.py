"""Stock phones: what an installer expects to find on a device.

A phone is a TOML file in data/, which reading.py turns into the `Phone` of phone.py. properties.py
completes its properties, and stock.py puts its files, and the images of images.py, on a device.
"""
