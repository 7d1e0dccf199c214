"""A rehearsal can fail: here the updater is broken on purpose, or the package is at fault."""

import errno
from functools import partial

import pytest

from otatools.rehearsal.mishaps import Cut, PowerCut
from otatools.rehearsal.run import rehearsal
from otatools.rehearsal.scenarios import scenarios_for
from tests.support.builds import BLOCK, noise
from tests.support.commands import needs
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.images import flash_ext4
from tests.support.rehearsals import KINDS, rehearse, virtual_ab
from tests.support.virtual_ab import OLD, ROOMY, moved, snapshot_payload
from updater.base.activity import current_activity
from updater.device.virtual.power.cuts import CutMode
from updater.device.virtual.store import Store
from updater.engine import preparing, update
from updater.engine.virtual_ab import cow_plan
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


@pytest.mark.parametrize(
    ("kind", "barrier"),
    [
        ("block, incremental", ("sync_below", "cache", "the checkpoint before")),
        ("block, incremental", ("sync", "system", "block_image_update")),
        ("block, incremental", ("sync", "boot", "patch_partition")),
        ("factory reset", ("sync", "userdata", "format /data")),
        ("cache wipe", ("sync", "misc", "")),
    ],
    ids=["undo data", "system", "boot", "format", "BCB"],
)
def test_one_missing_barrier(kind, barrier, tmp_path, release_key, monkeypatch):
    case = KINDS[kind](tmp_path, release_key)
    leave_out_barrier(monkeypatch, *barrier)
    assert broken(*case).failures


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


def test_a_crash_on_a_full_disk(phone, monkeypatch):
    def crash(_self, error):
        raise KeyError(errno.errorcode[error.errno])

    package = phone.package(f'package_extract_file("a", "{BY_NAME}boot");', {"a": "image"})
    monkeypatch.setattr(Context, "noticed", crash)
    failures = broken(phone.folder, scenarios_for(package), faults=True).failures
    assert "edify-recovery crashes" in {failure.problem for failure in failures}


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
