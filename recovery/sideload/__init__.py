"""Serves the device's side of `adb sideload`."""
