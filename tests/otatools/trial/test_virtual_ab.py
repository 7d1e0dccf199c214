"""A package that asks for snapshots gets a Virtual A/B device."""

from contextlib import contextmanager

import pytest

from otatools.phones.reading import read_phone
from otatools.trial.prepare import TrialRequest, init_device
from otatools.trial.run import Watcher, try_package
from tests.support.payloads import full
from tests.support.virtual_ab import OLD, incremental, snapshot_payload, whole
from updater.base.sizes import MIB
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.spec import DeviceSpec
from updater.engine.virtual_ab.lifecycle import snapshot_status


@contextmanager
def installed(payload, folder, **request):
    """Gives the trial, and the state of the snapshots afterwards."""
    with try_package(payload.zip(folder / "ota.zip"), TrialRequest(**request), Watcher()) as trial:
        assert trial.outcome.success, trial.outcome.detail
        with VirtualDevice.open(trial.device) as device:
            for part in payload.parts:
                with device.open_partition(f"{part.name}_{trial.new_slot}") as partition:
                    assert partition.read(0, len(part.new)) == part.new
            yield trial, snapshot_status(device)["state"]


@pytest.mark.parametrize(("spec", "slots"), [(DeviceSpec(), 1), (DeviceSpec(ab=True), 2)])
def test_super_holds_one_slot_unless_two_are_asked_for(tmp_path, release_key, spec, slots):
    package = whole(release_key, limit=100 * MIB).zip(tmp_path / "ota.zip")
    init_device(tmp_path / "device", package, TrialRequest(spec))
    with VirtualDevice.open(tmp_path / "device") as device:
        assert device.has_virtual_ab == (slots == 1)
        assert device.physical_partitions()["super"] // (100 * MIB) == slots


def test_a_full_package_takes_the_old_slots_space_as_on_a_phone(tmp_path, release_key):
    with installed(whole(release_key, blocks=700, limit=3 * MIB), tmp_path) as (trial, state):
        assert (state, "no way back" in trial.outcome.warnings[0]) == ("none", True)


def test_an_incremental_gets_room_for_its_snapshots(tmp_path, release_key):
    older = snapshot_payload(release_key, *(full(name, image) for name, image in OLD.items()))
    source = older.zip(tmp_path / "older.zip")
    with installed(incremental(release_key), tmp_path, source=source) as (trial, state):
        assert (state, trial.new_slot) == ("unverified", "a")
        assert {"system_a", "vendor_a"} <= {change.name for change in trial.partitions}


def test_the_android14_phone_uses_snapshots(tmp_path, release_key):
    with installed(whole(release_key), tmp_path, phone=read_phone("android14")) as (_, state):
        assert state == "unverified"
