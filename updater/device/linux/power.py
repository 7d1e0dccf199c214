"""Asks a main system's init to restart or stop the machine."""

import os
import shutil
import subprocess
import time

_SHUTDOWN_SECONDS = 300


def ask_init(verb: str, target: str) -> None:
    """Returns only if init has failed to, with what was written meanwhile synced."""
    argv = [verb]
    if os.path.isdir("/run/systemd/system"):
        argv = ["systemctl", verb, *[f"--reboot-argument={target}"] * bool(target)]
    if shutil.which(argv[0]) and subprocess.run(argv, stdin=subprocess.DEVNULL).returncode == 0:
        time.sleep(_SHUTDOWN_SECONDS)
    os.sync()
