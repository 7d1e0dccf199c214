"""The one door to storage: the Device interface and the devices behind it."""
