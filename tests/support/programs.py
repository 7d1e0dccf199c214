"""Running shell scripts of the tests' own in a virtual device's sandbox."""

from tests.support.arm_programs import RESULTS_FD, arm_program, results_of
from tests.support.commands import needs
from updater.device.program import Program

needs_sandbox = needs("bwrap", "busybox")
SCRIPT = "/tmp/script.sh"
FLASH = 'package_extract_file("boot.img", "/dev/block/by-name/boot");'
# The header alone of a program for another CPU, which no emulator can load.
ARM_PROGRAM = (b"\x7fELF\x01\x01\x01".ljust(16, b"\0") + b"\x02\x00\x28\x00").ljust(64, b"\0")


def shell(device, text, status=0, **options):
    """Runs a script that stops at its first failure, and returns the lines it printed."""
    device.files.write(SCRIPT, [b"#!/sbin/sh\nset -e\n", text.encode()], 0o755)
    lines = []
    result = device.run_program(Program([SCRIPT], lines.append, **options))
    assert result == status, "\n".join(lines)
    return lines


def run_calls(device, cpu, *calls, before="", **options):
    """Runs an ARM program that makes these system calls, and returns their results."""
    device.files.write("/tmp/tool", [arm_program(cpu, *calls, **options)], 0o755)
    shell(device, f"{before}\n/tmp/tool {RESULTS_FD}> /tmp/results > /tmp/out")
    return results_of(device.files.read_bytes("/tmp/results"))


def remarks(device, text, status=0, **options):
    """Runs a script that goes on past failures. Returns each remark's kind, subject and text."""
    found = []
    shell(device, f"set +e\n{text}", status, on_remark=found.append, **options)
    return [(each.kind.value, each.subject, each.text) for each in found]
