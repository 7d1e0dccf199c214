"""What a release offered keeps working, and what it stored still opens. See record.py."""

import json
import sys
import tarfile
from pathlib import Path

import pytest

from tests.releases import record
from tests.support.commands import run
from tests.support.devices import BY_NAME
from tests.support.images import host_contents


@pytest.fixture(params=sorted(Path(__file__).parent.glob("*.json")), ids=lambda path: path.stem)
def release(request):
    return request.param


@pytest.fixture
def offered(release):
    return {kind: set(names) for kind, names in json.loads(release.read_text()).items()}


@pytest.fixture
def stored(release, tmp_path, monkeypatch):
    with tarfile.open(release.with_suffix(".tar.xz")) as archive:
        archive.extraction_filter = lambda member, _path: member
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def partition(device, name):
    return run("recovery", "pull", "-d", device, BY_NAME + name, "-").stdout


def holds(now, then):
    """Later releases may add fields."""
    if isinstance(then, dict):
        return all(key in now and holds(now[key], value) for key, value in then.items())
    if isinstance(then, list):
        return len(now) == len(then) and all(map(holds, now, then))
    return now == then


def test_every_command_and_flag_is_still_there(offered):
    assert not offered["flags"] - set(record.flags())


def test_every_public_name_and_parameter_is_still_there(offered):
    assert not offered["python"] - set(record.python_names(with_imported=True))


def test_every_exit_status_and_json_field_is_still_there(offered, stored):
    assert not offered["reports"] - set(record.reports(stored))


def test_a_device_opens_whole_and_takes_a_package(stored):
    for words in ["status"], ["ls", "-R", "/system"]:
        now = json.loads(run("recovery", *words, "-d", "demo/device", "--json").stdout)
        assert holds(now, json.loads((stored / f"demo/{words[0]}.json").read_text()))
    run("recovery", "pull", "-d", "demo/device", "/system", "pulled")
    now, then = (host_contents(stored / name) for name in ("pulled", "demo/system"))
    assert {path: held for path, (_, held) in now.items()} == {
        path: held for path, (_, held) in then.items()
    }
    run("recovery", "install", "-d", "demo/device", "demo/update.zip")


def test_a_half_finished_block_update_goes_on(stored):
    old, new = ((stored / name / "system.img").read_bytes() for name in ("old", "new"))
    assert partition("half-block", "system") not in (old, new)
    run("recovery", "reboot", "-d", "half-block")
    assert partition("half-block", "system") == new


def test_it_could_not_without_its_checkpoint(stored):
    (stored / "empty").touch()
    checkpoint = "/cache/recovery/block-system.checkpoint"
    run("recovery", "push", "-d", "half-block", "empty", checkpoint)
    assert "E1004" in run("recovery", "reboot", "-d", "half-block", status=1).text


def test_a_half_finished_payload_goes_on(stored):
    """This copy is damaged in a part that is already applied, so starting over would fail."""
    copy = record.with_damage(stored / "ab.zip", "boot")
    run("update_engine_client", "-d", "half-payload", "--update", "--follow", f"--payload={copy}")
    for name in record.AB_PARTITIONS:
        assert partition("half-payload", f"{name}_b") == (stored / f"ab/{name}.img").read_bytes()


def test_the_modules_for_super_keep_their_earlier_names():
    imports = (
        "from updater.device.super.slots import read_slot, write_slot",
        "from updater.device.super.planner import Planner",
        "from updater.device.super.op_list import apply_op_list, parse_op_list",
        "from updater.device.super.lookup import logical_partitions",
        "from updater.device.super import create, outline",
    )
    run(sys.executable, "-c", "\n".join(imports))
