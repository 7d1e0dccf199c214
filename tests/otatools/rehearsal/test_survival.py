"""A seeded sample of what benchmarks/rehearsals.py tries in full."""

import pytest

from otatools.rehearsal.mishaps import Cut, PowerCut
from otatools.rehearsal.run import rehearsal
from otatools.rehearsal.scenarios import scenarios_for
from tests.support.commands import needs, run
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.images import flash_ext4
from tests.support.programs import needs_sandbox
from tests.support.rehearsals import KINDS, rehearse
from updater.device.virtual.power.cuts import CutMode
from updater.device.virtual.store import Kind
from updater.options import RunOptions


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_survives_cuts_and_faults(kind, tmp_path, release_key):
    report = rehearse(*KINDS[kind](tmp_path, release_key), 14, faults=True)
    assert report.failures == []
    assert (report.cuts, report.faults) == (14, 14)
    assert report.cut_again


@pytest.mark.parametrize("kind", ["three stages", "long arguments, then a cache wipe"])
def test_the_bcb_survives_every_cut(kind, tmp_path, release_key):
    report = rehearse(*KINDS[kind](tmp_path, release_key))
    assert report.failures == []
    assert report.every_point
    assert report.cuts > report.points


def test_a_script_does_no_harm_after_a_failed_write(phone):
    """If it went on, it would write through the symlink that it has failed to delete."""
    phone.run_script(MOUNT_SYSTEM + 'write_value("tool", "/system/a"); symlink("a", "/system/b");')
    script = MOUNT_SYSTEM + 'delete("/system/b"); write_value("text", "/system/b");'
    report = rehearse(phone.folder, scenarios_for(phone.package(script)), faults=True)
    assert report.failures == []


@needs("mke2fs", "debugfs")
@pytest.mark.parametrize("more", ["", 'delete_recursive("/system/etc");'], ids=["kept", "removed"])
def test_files_in_an_ext4_image_are_compared_as_files(phone, more):
    flash_ext4(phone, {"old": b"old"})
    script = MOUNT_SYSTEM + 'package_extract_dir("system", "/system");' + more
    package = phone.package(script, {"system/etc/hosts": "localhost"})
    report = rehearse(phone.folder, scenarios_for(package), 16, faults=True)
    assert (report.verdict, report.failures) == ("survives", [])


@needs("mke2fs", "debugfs", "tune2fs")
def test_a_tune2fs_that_changes_only_the_superblock_is_proved(phone):
    flash_ext4(phone, {}, "-g", "512")  # with backups of the superblock
    package = phone.package(f'tune2fs("-L", "new", "-c", "5", "{BY_NAME}system");')
    assert rehearse(phone.folder, scenarios_for(package), 20, jobs=1).verdict == "survives"


@needs("mke2fs", "debugfs", "tune2fs")
def test_a_step_that_cannot_be_cut_is_not_called_survived(phone):
    flash_ext4(phone, {})
    package = phone.package(f'tune2fs("-O", "quota", "{BY_NAME}system");')
    done = run("ota", "rehearse", "-d", phone.folder, package, "--cuts=4", "-j1", status=1)
    assert "not cut inside: tune2fs on system" in done.text
    assert "NOT PROVED" in done.text
    assert "survived" not in done.text


@pytest.mark.parametrize(
    ("kind", "scenarios", "note"),
    [
        ("Virtual A/B, incremental", ["engine"], "recovery refuses this package"),
        ("Virtual A/B, full, over the old slot", ["install", "engine"], "There is no way back"),
    ],
)
def test_what_recovery_does_for_lack_of_room_is_noted(kind, scenarios, note, tmp_path, release_key):
    report = rehearse(*KINDS[kind](tmp_path, release_key), 1)
    assert report.scenarios == scenarios
    assert [note in text for text in report.notes] == [True]


@needs("mke2fs", "debugfs")
@needs_sandbox
@pytest.mark.parametrize("is_safe", [False, True])
def test_an_image_file_is_cut_inside_and_compared_by_its_files(phone, is_safe):
    flash_ext4(phone, {})
    phone.write("/data/su.img", (phone.scratch / "system.img").read_bytes())
    start = "#!/sbin/sh\nmount /data; mount -o loop /data/su.img /mnt; [ -e /mnt/done ] && exit 0\n"
    steps = "echo 1 >/mnt/su; sync; touch /mnt/done" if is_safe else "touch /mnt/done /mnt/su"
    package = phone.package(updater=start + steps)
    with rehearsal(phone.folder, scenarios_for(package), RunOptions()) as prepared:
        entries = enumerate(prepared._references[0].recording.entries, 1)
        points = [n for n, entry in entries if "loop:" in entry.name and entry.kind is Kind.APPEND]
        reports = [prepared.replay(PowerCut("install", Cut(n, CutMode.KEPT))) for n in points]
    assert reports[-1].verdict == "survives"
    found = {line for report in reports for one in report.failures for line in one.differences}
    assert found == (set() if is_safe else {"/data/su.img:/su is missing"})
