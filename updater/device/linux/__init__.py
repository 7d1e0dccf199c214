"""Makes a Device of the machine that this runs on, with real block devices, mounts and reboots."""
