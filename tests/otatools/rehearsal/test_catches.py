"""A rehearsal can fail: here the updater is broken on purpose, or the package is at fault."""

import shutil
from functools import partial
from types import SimpleNamespace
from unittest import mock

import pytest

from otatools.rehearsal.mishaps import Cut, PowerCut, parse_mishap
from otatools.rehearsal.plan import power_cuts, storage_faults
from otatools.rehearsal.reference import RehearsalError
from otatools.rehearsal.run import rehearsal
from otatools.rehearsal.scenarios import Wipe, scenarios_for
from recovery.requests import request
from tests.support.builds import BLOCK, noise
from tests.support.commands import needs
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.images import flash_ext4
from tests.support.rehearsals import KINDS, rehearse, virtual_ab
from tests.support.virtual_ab import OLD, ROOMY, moved, snapshot_payload
from updater.base.activity import current_activity
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.power.cuts import CutMode
from updater.device.virtual.store import Store
from updater.engine import preparing, update
from updater.engine.virtual_ab import cow_plan
from updater.errors import DeviceError
from updater.functions.context import Context
from updater.images.cow import merge, scratch
from updater.images.cow.writer import CowOptions
from updater.options import RunOptions


def leave_out_barrier(monkeypatch, method, place, doing):
    """Drops the store's barriers of one sort, on one partition, during one activity."""
    barrier = getattr(Store, method)

    def unless_left_out(store, scope, *names):
        if not (place in scope and doing in "".join(current_activity())):
            barrier(store, scope, *names)

    monkeypatch.setattr(Store, method, unless_left_out)


def broken(device, scenarios, cuts=None, **how):
    return rehearse(device, scenarios, cuts, in_process=True, jobs=1, **how)


def first_failure(device, scenarios, *, faults=False, problem=None):
    """Tries the mishaps of a whole rehearsal in its order, and stops at the first that fails."""
    with (
        mock.patch.object(VirtualDevice, "updates_in_process", True),
        rehearsal(device, scenarios, RunOptions()) as prepared,
    ):
        (one,) = prepared._references
        name, timeline = one.scenario.name, one.timeline
        cuts = power_cuts(name, timeline, one.asked_at, 0)
        for mishap in storage_faults(name, timeline, 0) if faults else cuts:
            for failure in prepared.replay(mishap).failures:
                if problem in (None, failure.problem):
                    return failure
    return None


@pytest.mark.parametrize(
    ("kind", "barrier"),
    [
        ("block, incremental", ("sync_below", "cache", "the checkpoint before")),
        ("block, incremental", ("sync", "system", "block_image_update")),
        ("block, incremental", ("sync", "boot", "patch_partition")),
        ("factory reset", ("sync", "userdata", "formatting /data")),
        ("cache wipe", ("sync", "misc", "")),
    ],
    ids=["undo data", "system", "boot", "format", "BCB"],
)
def test_one_missing_barrier(kind, barrier, tmp_path, release_key, monkeypatch):
    case = KINDS[kind](tmp_path, release_key)
    leave_out_barrier(monkeypatch, *barrier)
    assert first_failure(*case)


def test_a_slot_that_boots_before_it_is_whole(tmp_path, release_key, monkeypatch):
    case = KINDS["A/B, full"](tmp_path, release_key)
    monkeypatch.setattr(preparing, "claim_target", lambda it: update.switch_to_target(it, False))
    failures = broken(*case, 30).failures
    assert {failure.cut.partition(":")[0] for failure in failures} == {"install", "engine"}
    assert failures[0].problem == "slot b would boot, and is not whole"
    assert any("operation 0" in failure.where[0] for failure in failures)


@pytest.mark.parametrize("left_out", ["saved", "marked", "written", "counted", "nothing"])
def test_each_barrier_of_the_merge(left_out, tmp_path, release_key, monkeypatch):
    """The scratch area is small, so that one shift of a partition takes several batches."""
    monkeypatch.setattr(cow_plan, "CowOptions", partial(CowOptions, scratch_size=24 * BLOCK))
    last = {}

    def noting(module, name, step):
        function = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a: [function(*a), last.update(step=step)])

    noting(scratch, "save", "saved")
    noting(scratch, "mark_filled", "marked")
    noting(merge, "write_units", "written")
    noting(scratch, "mark_merged", "counted")
    barrier = Store.sync
    monkeypatch.setattr(Store, "sync", lambda *a: last.pop("step", "") == left_out or barrier(*a))
    part = moved("system", OLD["system"], [(0, 1), (0, 63)])
    folder, scenarios = virtual_ab(
        tmp_path, release_key, lambda key: snapshot_payload(key, part), ROOMY
    )
    with rehearsal(folder, scenarios[1:], RunOptions()) as prepared:
        entries = enumerate(prepared._references[0].recording.entries, 1)
        points = [n for n, e in entries if "merging system_b" in e.activity and "super" in e.name]
        cuts = (PowerCut("engine", Cut(point, CutMode.NEWEST)) for point in points)
        assert any(prepared.replay(cut).failures for cut in cuts) == (left_out != "nothing")


def test_a_swallowed_io_error(phone, monkeypatch):
    package = phone.package(f'package_extract_file("a", "{BY_NAME}boot");', {"a": "image"})
    monkeypatch.setattr(Context, "noticed", lambda _self, error: str(error))
    failures = broken(phone.folder, scenarios_for(package), faults=True).failures
    assert {failure.cut.rpartition(":")[2] for failure in failures} == {"EIO", "ENOSPC"}
    assert failures[0].problem == "it reports success, and the device is not as it should be"
    assert failures[0].differences == ["partition boot differs in block 0"]


@pytest.mark.parametrize(
    ("error", "problem"),
    [(KeyError, "edify-recovery crashes"), (DeviceError, "the error does not name its cause")],
)
def test_a_storage_fault_that_is_badly_reported(phone, monkeypatch, error, problem):
    def fail(_self, _error):
        raise error("something went wrong")

    package = phone.package(f'package_extract_file("a", "{BY_NAME}boot");', {"a": "image"})
    monkeypatch.setattr(Context, "noticed", fail)
    assert first_failure(phone.folder, scenarios_for(package), faults=True).problem == problem


def test_a_script_that_cannot_be_tried_again_after_a_fault(phone):
    phone.write("/system/old", b"x")
    script = MOUNT_SYSTEM + 'assert(delete("/system/old") == "1"); write_value("y", "/system/new");'
    scenarios = scenarios_for(phone.package(script))
    failure = first_failure(phone.folder, scenarios, faults=True, problem="a retry fails")
    assert "assert failed" in failure.error
    assert str(parse_mishap(failure.cut)) == failure.cut


def test_what_cannot_be_rehearsed_is_refused(phone, monkeypatch):
    with rehearsal(phone.folder, scenarios_for(None, ["--wipe_cache"]), RunOptions()) as prepared:
        with pytest.raises(RehearsalError, match="not a cut of this rehearsal, which has wipe"):
            prepared.replay(parse_mishap("install:1:lost"))
        monkeypatch.setattr(shutil, "disk_usage", lambda _path: SimpleNamespace(free=0))
        with pytest.raises(RehearsalError, match="set TMPDIR"):
            prepared.run()


def test_work_that_begins_before_the_request_is_stored(phone, monkeypatch):
    def ask(scenario, device):
        device.format("userdata", "ext4")
        request(device, scenario.arguments)

    phone.write("/data/photo", b"x")
    monkeypatch.setattr(Wipe, "ask", ask)
    failure = first_failure(phone.folder, scenarios_for(None, ["--wipe_data"]))
    assert failure.problem == "the request is lost, and the device is not as it was"
    assert "/data/photo is missing" in failure.differences


def test_a_script_that_succeeds_with_another_result(phone):
    phone.write("/system/app", b"stock")
    script = f"""{MOUNT_SYSTEM}
        if read_file("/system/app") then rename("/system/app", "/system/app.orig") endif;
        package_extract_file("app", "/system/app");
    """
    report = rehearse(phone.folder, scenarios_for(phone.package(script, {"app": "patched"})))
    assert report.failures[0].problem.startswith("it reports success")
    assert report.failures[0].differences == ["/system/app.orig has size 7, not 5"]


@pytest.mark.parametrize(
    ("version", "rest"), [(1, "move 2,0,2 2,1,3"), (2, "0\n0\nmove 2,1,3 2 2,0,2")]
)
def test_old_transfer_lists_cannot_restart(phone, version, rest):
    phone.write(BY_NAME + "system", noise(3 * BLOCK))
    entries = {"system.transfer.list": f"{version}\n2\n{rest}\n", "new": "", "patch": ""}
    script = (
        f'block_image_update("{BY_NAME}system", package_extract_file("system.transfer.list"),'
        '"new", "patch") || abort("failed");'
    )
    report = rehearse(phone.folder, scenarios_for(phone.package(script, entries)))
    assert any("(move)" in failure.where[0] for failure in report.failures)
    assert report.failures[0].differences[0].startswith("partition system differs in block")
    assert f"system.transfer.list is a version {version} transfer list" in report.reasons[0]


@needs("mke2fs", "debugfs")
def test_a_marker_written_before_the_work_on_an_ext4_image(phone):
    flash_ext4(phone, {"version": b"old", "app": b"old app"})
    script = f"""{MOUNT_SYSTEM}
        if read_file("/system/version") == "old" then
          package_extract_file("version", "/system/version");
          package_extract_file("app", "/system/app");
        endif;
    """
    package = phone.package(script, {"version": "new", "app": "a newer app"})
    failures = rehearse(phone.folder, scenarios_for(package), 30).failures
    assert any("/system/app has size 7, not 11" in failure.differences for failure in failures)
