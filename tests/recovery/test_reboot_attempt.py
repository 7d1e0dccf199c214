"""A package's own updater, which finds no init to ask for a reboot."""

import json

import pytest

from tests.support.commands import run
from tests.support.devices import BY_NAME
from tests.support.programs import needs_sandbox

# It ends as Android's updater does, the first time.
UPDATER = f"""#!/sbin/sh
if grep -q first {BY_NAME}boot; then echo second > {BY_NAME}boot; exit 0; fi
echo first > {BY_NAME}boot; echo "$COMPLAINT"; exit 7
"""
ABORTED = "script aborted: reboot_now() failed to reboot"


@needs_sandbox
@pytest.mark.parametrize(
    ("complaint", "target", "verdict"),
    [
        (ABORTED, '"recovery"', "works"),
        ("updater F 01-01 sysutil.cpp:231] Reboot failed", '"recovery"', "works"),
        (ABORTED, 'getprop("next")', "unknown"),
        ("script aborted: no room", '"recovery"', "fails"),
    ],
)
def test_recovery_carries_the_reboot_out(phone, complaint, target, verdict):
    updater = UPDATER.replace("$COMPLAINT", complaint)
    package = phone.zip(f'reboot_now("{BY_NAME}misc", {target});', updater=updater)
    options = "-d", phone.folder, "--updater=package", "--json"
    assert (
        json.loads(run("edify", "run", package, *options, status=None).stdout)["verdict"] == verdict
    )
    assert phone.read(BY_NAME + "boot").startswith(b"second" if verdict == "works" else b"first")
