"""The host's busybox, which supplies the recovery's shell and most of its commands."""

import functools
import subprocess
from pathlib import Path

SHELL_APPLET = "sh"


@functools.cache
def applets(busybox: str) -> list[str]:
    listing = subprocess.run(["busybox", "--list"], executable=busybox, capture_output=True)
    return listing.stdout.decode().split()


def shell_that_obeys_path(busybox: str) -> bytes:
    """Returns a copy of busybox that knows no applet but its shell.

    Debian builds ash to prefer its own applets to PATH, with no switch, while installers put their
    own tools first in PATH. So the other names in the table of applets, which is sorted, are
    overwritten with bytes that keep it sorted and that no command has.
    """
    names = [name.encode() for name in applets(busybox)]
    shell = SHELL_APPLET.encode()
    hidden = (
        name if name == shell else (b"\x01" if name < shell else b"\x7f") * len(name)
        for name in names
    )
    return Path(busybox).read_bytes().replace(b"\0".join(names), b"\0".join(hidden))
