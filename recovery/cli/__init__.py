"""Each command of a device has a thin file here, with no workflow logic."""
