import json

from otatools.demo import SOURCES
from tests.support.commands import run
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY


def test_the_demo_installs_its_sources_and_keeps_its_parts(tmp_path):
    events = [
        json.loads(line) for line in run("recovery", "demo", tmp_path, "--json").stdout.splitlines()
    ]
    assert (events[0]["event"], events[-1]["success"]) == ("booted", True)
    hosts = run("recovery", "pull", "-d", tmp_path / "device", "/system/etc/hosts", "-").stdout
    assert hosts == (SOURCES / "system/etc/hosts").read_bytes()
    run("ota", "verify", tmp_path / "update.zip", "--key", tmp_path / "key.x509.pem")
    assert "is not empty" in run("recovery", "demo", tmp_path, status=1).text


def test_the_demos_update_binary_is_the_launcher():
    assert (SOURCES / UPDATE_BINARY).read_bytes() == LAUNCHER
