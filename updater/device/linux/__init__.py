"""The machine that this runs on, as a Device: real block devices, mounts and reboots."""
