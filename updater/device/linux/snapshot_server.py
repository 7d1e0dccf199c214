"""This program serves one partition of this machine through its snapshot."""

import sys

from updater.base.source import Window
from updater.device.linux.device import LinuxDevice
from updater.device.linux.served_file import serve

if __name__ == "__main__":
    with LinuxDevice() as device, device.open_partition(sys.argv[2]) as partition:
        serve(int(sys.argv[1]), Window(partition, 0, partition.size))
