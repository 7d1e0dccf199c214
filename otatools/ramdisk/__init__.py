"""Builds the initramfs that boots into recovery on a real device."""
