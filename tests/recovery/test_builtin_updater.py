import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import pytest

from recovery.builtin_updater import BuiltinUpdater
from updater.device.opening import open_device
from updater.options import RunOptions


@pytest.fixture
def children(monkeypatch):
    started = []

    class Noted(subprocess.Popen):
        def __init__(self, *arguments, **options):
            super().__init__(*arguments, **options)
            started.append(self)

    monkeypatch.setattr(subprocess, "Popen", Noted)
    return started


@pytest.fixture
def session(phone):
    with open_device(phone.folder) as device:
        yield SimpleNamespace(device=device, options=RunOptions())


def test_until_it_is_run_it_holds_nothing_of_the_device_and_closing_ends_it(session, children):
    updater = BuiltinUpdater(session)
    [child] = children
    held = [os.path.realpath(link) for link in Path(f"/proc/{child.pid}/fd").iterdir()]
    updater.close()
    assert not [path for path in held if path.startswith(str(session.device.folder))]
    assert child.returncode is not None


def test_one_that_died_while_it_waited_gives_its_signal(session, children):
    updater = BuiltinUpdater(session)
    children[0].kill()
    children[0].wait()
    with open(os.devnull, "wb") as nowhere:
        assert updater.run(nowhere.fileno(), nowhere.fileno(), False, print) == -9
    updater.close()
