"""Restarts or stops the machine: at once in recovery, and through init in the main system."""

import os
import shutil
import subprocess
import time

from updater.device.linux import kernel

_SHUTDOWN_SECONDS = 300  # then init has failed to, and we do it


def restart(target: str, *, ask_init: bool) -> None:
    if ask_init:
        _ask_init("reboot", [f"--reboot-argument={target}"] if target else [])
    os.sync()
    kernel.restart(target)


def power_off(*, ask_init: bool) -> None:
    if ask_init:
        _ask_init("poweroff", [])
    os.sync()
    kernel.power_off()


def _ask_init(verb: str, systemd_options: list[str]) -> None:
    argv = ["systemctl", verb, *systemd_options] if os.path.isdir("/run/systemd/system") else [verb]
    if shutil.which(argv[0]) and subprocess.run(argv, stdin=subprocess.DEVNULL).returncode == 0:
        time.sleep(_SHUTDOWN_SECONDS)
