import errno
import os
import random
import signal
import subprocess
import sys

import pytest

from tests.support.block_otas import BLOCK, ListWriter, emmc, incremental, noise, unruly
from tests.support.devices import BY_NAME
from tests.support.interruptions import (
    SMALL,
    Recorder,
    cut_power,
    restore,
    run_watched,
    snapshot,
    survive_cuts,
)
from updater.base.sizes import KIB, MIB
from updater.block import update
from updater.block.batches import BatchLimits
from updater.device.virtual.partition import HostPartition
from updater.patch.bsdiff import make_bsdiff
from updater.patch.hash_tree import HashTree, reader
from updater.pipe import Verb

SYSTEM = BY_NAME + "system"
OLD = noise(40)
TIGHT_CACHE = 44 * KIB  # room for one command at a time


def prepared(make_phone, writer, script=None, **sizes):
    """A phone with the source, its package, and a check that it holds the target."""
    phone = make_phone({**SMALL, "system": len(writer.source), **sizes})
    phone.write(SYSTEM, writer.source)

    def check():
        assert phone.read(SYSTEM) == writer.image

    return phone, phone.zip(script or writer.verify() + writer.update(), writer.entries()), check


def fill_cache(phone):
    """Does so with the copy that a later patch saves, which nothing may delete."""
    with phone.open() as device, device.mounted("/cache"):
        free = device.files.free_space("/cache")
    phone.write("/cache/saved.file", bytes(free))


def survive_failed_writes(phone, package, check):
    """Fails each write to the partition in turn, and tries again."""
    before, whole = snapshot(phone), Recorder()
    run_watched(phone, package, whole)
    check()
    for write in whole.writes_to("system"):
        restore(phone, before)
        failing = Recorder(whole.operations.index(write), OSError(errno.EIO, "lost"))
        assert run_watched(phone, package, failing).status == 7
        result = run_watched(phone, package, is_retry=True)
        assert result.status == 0, result.explanation
        check()


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(
        update, "FROM_ROOMY_TO_TIGHT", [BatchLimits(5 * BLOCK, 3 * BLOCK, 7 * BLOCK)]
    )


@pytest.mark.parametrize("cache", [8 * MIB, TIGHT_CACHE], ids=["one batch", "a batch a command"])
def test_a_power_cut_at_any_operation_is_survived(make_phone, cache):
    survive_cuts(*prepared(make_phone, incremental(OLD), cache=cache))


def test_a_missing_barrier_would_be_noticed(make_phone, monkeypatch, small_batches):
    monkeypatch.setattr(HostPartition, "sync", lambda _: None)
    with pytest.raises(AssertionError, match="unexpected contents"):
        survive_cuts(*prepared(make_phone, incremental(OLD)))


@pytest.mark.parametrize("seed", range(3))
def test_lists_that_reuse_their_own_output_survive_too(make_phone, small_batches, seed):
    writer = unruly(seed)
    survive_cuts(*prepared(make_phone, writer, writer.update()), seed=seed, step=5)


def test_several_partitions_that_shrink_and_grow_survive(make_phone):
    def logical(name, blocks, seed):
        return incremental(noise(blocks, seed), name=name, location=f'map_partition("{name}")')

    vendor, system = logical("vendor", 48, 1), logical("system", 44, 2)
    vendor.transfer("move", [30, 31], [46, 47])
    system.transfer("move", [40, 41], [30, 31]).new([42, 43])
    boot, new_boot = noise(3, 3), noise(3, 3)[9:] + noise(1, 4)
    names = f'"{emmc("boot", new_boot)}", "{emmc("boot", boot)}"'
    script = (
        f"assert(patch_partition_check({names}));\n{system.verify()}{vendor.verify()}"
        f'{vendor.update()}assert(update_dynamic_partitions(package_extract_file("ops")));\n'
        f'{system.update()}assert(patch_partition({names}, package_extract_file("boot.p")));'
    )
    extra = {
        "ops": f"resize vendor {40 * BLOCK}\nresize system {44 * BLOCK}\n",
        "boot.p": make_bsdiff(boot, new_boot),
    }
    sizes = {"system": (40 * BLOCK, "main"), "vendor": (48 * BLOCK, "main"), "boot": 4 * BLOCK}
    phone = make_phone(SMALL | sizes, super_size=4 * MIB)
    for name, image in ("system", system.source[: 40 * BLOCK]), ("vendor", vendor.source):
        phone.write(BY_NAME + name, image)
    phone.write(BY_NAME + "boot", boot)

    def check():
        assert phone.read(SYSTEM) == system.image
        assert phone.read(BY_NAME + "vendor") == vendor.image[: 40 * BLOCK]
        assert phone.read(BY_NAME + "boot").startswith(new_boot)

    package = phone.zip(script, system.entries() | vendor.entries() | extra)
    survive_cuts(phone, package, check, step=3)
    assert run_watched(phone, package).status == 0
    check()


@pytest.mark.parametrize("code", [errno.ENOSPC, errno.EIO])
def test_a_failed_write_is_explained_and_a_retry_succeeds(make_phone, small_batches, code):
    phone, package, check = prepared(make_phone, incremental(OLD))
    before, whole = snapshot(phone), Recorder()
    run_watched(phone, package, whole)
    for index in range(code % 2, len(whole.operations), 2):
        restore(phone, before)
        result = run_watched(phone, package, Recorder(index, OSError(code, os.strerror(code))))
        assert os.strerror(code) in result.explanation
        assert bool(result.sent(Verb.RETRY_UPDATE)) == (code == errno.EIO)
        assert run_watched(phone, package, is_retry=True).status == 0
        check()


@pytest.mark.parametrize("version", [2, 4])
def test_a_checkpoint_is_not_trusted_once_the_old_image_is_back(make_phone, small_batches, version):
    phone, package, check = prepared(make_phone, incremental(OLD, version=version))
    before, whole = snapshot(phone), Recorder()
    run_watched(phone, package, whole)
    for count in range(len(whole.operations), 0, -4):
        cut_power(phone, before, whole.operations[:count], random.Random(count))
        phone.write(SYSTEM, OLD)
        assert run_watched(phone, package, is_retry=True).status == 0
        check()


def test_a_target_that_is_partly_overwritten_is_still_checked(make_phone):
    writer = ListWriter(OLD).transfer("move", [0, 1], [5, 6]).zero([1])
    phone, package, check = prepared(make_phone, writer)
    for _ in range(2):
        phone.write(SYSTEM, OLD)
        assert run_watched(phone, package, is_retry=True).status == 0
        check()


def test_what_another_package_left_is_not_trusted(make_phone, small_batches):
    phone, package, _ = prepared(make_phone, incremental(OLD))
    assert run_watched(phone, package, Recorder(60, OSError(errno.EIO, "lost"))).status == 7
    assert len(phone.tree("/cache/recovery/block-system")) > 1
    other = incremental(noise(40, 7))
    phone.write(SYSTEM, other.source)
    assert phone.run_script(other.update(), other.entries(), is_retry=True).status == 0
    assert phone.read(SYSTEM) == other.image


def test_a_full_update_frees_what_an_unfinished_incremental_saved(make_phone):
    phone, package, _ = prepared(make_phone, incremental(OLD))
    before, whole = snapshot(phone), Recorder()
    run_watched(phone, package, whole)
    first_write = whole.operations.index(whole.writes_to("system")[0])
    cut_power(phone, before, whole.operations[:first_write], random.Random(0))
    assert any("/undo-" in path for path in phone.tree("/cache/recovery"))
    full = ListWriter(OLD).new(range(40))
    assert run_watched(phone, phone.zip(full.update(), full.entries())).status == 0
    assert list(phone.tree("/cache/recovery")) == ["/cache/recovery/block-system.checkpoint"]


@pytest.mark.parametrize("leftover", [None, "block-system/undo-5"])
def test_a_finished_update_runs_again_on_a_full_cache(make_phone, leftover):
    phone, package, check = prepared(make_phone, incremental(OLD), cache=256 * KIB)
    assert run_watched(phone, package).status == 0
    if leftover:
        phone.write(f"/cache/recovery/{leftover}", bytes(2 * BLOCK))
    fill_cache(phone)
    result = run_watched(phone, package, is_retry=True)
    assert result.status == 0, result.explanation
    check()
    assert not any("undo" in path for path in phone.tree("/cache"))


def test_files_that_no_checkpoint_needs_make_room_for_the_next(make_phone):
    phone, package, check = prepared(make_phone, incremental(OLD), cache=256 * KIB)
    phone.write("/cache/recovery/block-system/undo-5", bytes(200 * KIB))
    fill_cache(phone)
    result = run_watched(phone, package)
    assert result.status == 0, result.explanation
    check()


@pytest.mark.parametrize("cache", [8 * MIB, 60 * KIB], ids=["written over", "freed for a stash"])
def test_a_long_undo_file_before_a_short_one_survives(make_phone, monkeypatch, cache):
    limits = BatchLimits(8 * BLOCK, 7 * BLOCK, 8 * BLOCK)
    monkeypatch.setattr(update, "FROM_ROOMY_TO_TIGHT", [limits])
    writer = ListWriter(OLD).transfer("move", range(8), [*range(1, 8), 0])
    writer.transfer("move", [10, 11, 12], [12, 10, 11])
    stash = writer.stash(range(20, 27))
    writer.transfer("move", range(30, 37), stash=stash)
    survive_failed_writes(*prepared(make_phone, writer, cache=cache))


@pytest.mark.parametrize("last_target", [[9], [3], [8]], ids=["apart", "its data", "the tree"])
def test_a_hash_tree_before_the_checkpoint_is_right_after_a_retry(make_phone, last_target):
    writer = ListWriter(OLD).transfer("move", [0, 1], [1, 0])
    shape = HashTree(8 * BLOCK, "sha256", b"\xab")
    tree = shape.build(reader(writer.image))
    writer.lines.append(f"compute_hash_tree 2,8,9 2,0,8 sha256 ab {shape.root_hash(tree).hex()}")
    writer.image[8 * BLOCK : 9 * BLOCK] = tree
    writer.transfer("move", last_target, [20]).new([35]).transfer("move", [30], last_target)
    survive_failed_writes(*prepared(make_phone, writer, writer.update()))


def test_a_lost_stash_is_refused_before_any_write(make_phone, small_batches):
    writer = ListWriter(OLD)
    stash = writer.stash([0])
    writer.transfer("move", range(7), range(10, 17)).transfer("move", [20], stash=stash)
    phone, package, _ = prepared(make_phone, writer)
    before, whole, retry = snapshot(phone), Recorder(), Recorder()
    run_watched(phone, package, whole)
    last_write = whole.operations.index(whole.writes_to("system")[-1])
    cut_power(phone, before, whole.operations[:last_write], random.Random(0))
    with phone.open() as device, device.mounted("/cache"):
        device.files.remove("/cache/recovery/block-system/stash-5")
    assert "unexpected contents in block 0" in run_watched(phone, package, retry).explanation
    assert not retry.writes_to("system")


def test_a_damaged_checkpoint_is_ignored(make_phone):
    phone, package, check = prepared(make_phone, incremental(OLD))
    phone.write("/cache/recovery/block-system.checkpoint", b"[1, \xff")
    assert run_watched(phone, package, is_retry=True).status == 0
    check()


_KILLED_RUN = """
import os, signal, sys
from recovery.cli.update_binary import main
from updater.device.virtual.partition import HostPartition

left, write = int(sys.argv[1]), HostPartition._write

def dying(partition, offset, data):
    global left
    left -= partition.name == "system"
    write(partition, offset, data[:512] if left == 0 else data)
    if left == 0:
        os.kill(os.getpid(), signal.SIGKILL)

HostPartition._write = dying
sys.argv[1:] = ["3", "1", sys.argv[2]]
main()
"""


def test_an_updater_killed_again_and_again_is_finished_by_recovery(make_phone):
    writer = incremental(OLD)
    phone, package, check = prepared(make_phone, writer, cache=MIB)
    for writes in 4, 2, 9:
        killed = subprocess.run(
            [sys.executable, "-c", _KILLED_RUN, str(writes), package],
            env={**os.environ, "RECOVERY_DEVICE": str(phone.folder)},
            capture_output=True,
        )
        assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert phone.read(SYSTEM) not in (OLD, writer.image)
    phone("install", phone.package(writer.verify() + writer.update(), writer.entries()))
    check()
