"""Running shell scripts of the tests' own in a virtual device's sandbox."""

from tests.support.commands import needs
from updater.device.program import Program

needs_sandbox = needs("bwrap", "busybox")
SCRIPT = "/tmp/script.sh"
# The header of a program for a CPU that no sandbox has.
ARM_PROGRAM = (b"\x7fELF\x01\x01\x01".ljust(16, b"\0") + b"\x02\x00\x28\x00").ljust(64, b"\0")


def shell(device, text, status=0, **options):
    """Runs a script that stops at its first failure, and returns the lines it printed."""
    device.files.write(SCRIPT, [b"#!/sbin/sh\nset -e\n", text.encode()], 0o755)
    lines = []
    result = device.run_program(Program([SCRIPT], lines.append, **options))
    assert result == status, "\n".join(lines)
    return lines
