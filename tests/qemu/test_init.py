"""What init does when Python dies."""

import pytest

from tests.support.qemu import POWERED_OFF, RESTARTED

pytestmark = pytest.mark.xdist_group("qemu")

DIES = {"/usr/bin/python3": "#!/bin/sh\nkill -SEGV $$\n"}


def test_tries_again_and_then_drops_the_request(board):
    board.add_files(DIES)
    board.disk.ask_recovery_for("--wipe_data")
    board.disk.write("misc", b"the slots", at=2048)

    console = board.boot()

    assert console.count("recovery has died") == 3
    assert RESTARTED in console
    assert board.disk.read("misc").startswith(bytes(2048) + b"the slots")


def test_powers_off_if_a_restart_might_lead_back_here(board):
    board.add_files(DIES)

    console = board.boot()

    assert console.count("recovery has died") == 1
    assert POWERED_OFF in console
