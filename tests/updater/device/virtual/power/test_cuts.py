from random import Random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from updater.base.sizes import SECTOR_SIZE
from updater.device.virtual.power.cuts import CutMode, Timeline
from updater.device.virtual.power.recording import Recorder, Recording
from updater.device.virtual.power.replay import replay
from updater.device.virtual.store import Store

BOOT = "partitions/boot.img"


class Run:
    """Records what is done to `device`, and gives copies of the phone as a cut would leave it."""

    def __init__(self, phone, twin):
        self._twin, self._recorder = twin, Recorder(phone.scratch / "recording")
        self.device = phone.open(observer=self._recorder)

    def timeline(self):
        return Timeline(Recording.load(self._recorder.path).entries)

    def cut_now(self, cut_mode, seed=0):
        twin, recording = self._twin(), Recording.load(self._recorder.path)
        pieces = self.timeline().survivors(len(recording.entries), cut_mode, Random(seed))
        replay(recording, pieces, twin.folder)
        return twin


@pytest.fixture
def run(make_phone):
    run = Run(make_phone(), make_phone)
    with run.device:
        yield run


def boot_after(run, cut_mode, seed=0):
    return (run.cut_now(cut_mode, seed).folder / BOOT).read_bytes()[: 10 * SECTOR_SIZE]


@pytest.mark.parametrize(
    ("cut_mode", "expected"),
    [
        (CutMode.LOST, b"a\0\0"),
        (CutMode.NEWEST, b"a\0c"),
        (CutMode.NAMES, b"a\0\0"),
        (CutMode.KEPT, b"abc"),
    ],
)
def test_only_a_barrier_makes_a_write_last(run, cut_mode, expected):
    with run.device.open_partition("boot", writable=True) as boot:
        boot.write(0, b"a")
        boot.sync()
        boot.write(1, b"b")
        boot.write(2, b"c")
    assert boot_after(run, cut_mode)[:3] == expected


def test_a_barrier_covers_only_its_own_partition(run):
    with run.device.open_partition("boot", writable=True) as boot:
        boot.write(0, b"a")
    with run.device.open_partition("recovery", writable=True) as other:
        other.sync()
    assert boot_after(run, CutMode.LOST)[0] == 0
    run.device.sync()
    assert boot_after(run, CutMode.LOST)[0] == ord("a")


def test_a_write_is_torn_between_sectors(run):
    with run.device.open_partition("boot", writable=True) as boot:
        boot.write(100, b"x" * 8 * SECTOR_SIZE)
    whole = boot_after(run, CutMode.KEPT)
    results = {boot_after(run, CutMode.TORN, seed) for seed in range(8)}
    assert len(results) > 4
    assert not results & {whole, bytes(len(whole))}
    for torn in results:
        for at in range(0, len(whole), SECTOR_SIZE):
            assert torn[at : at + SECTOR_SIZE] in (whole[at : at + SECTOR_SIZE], bytes(SECTOR_SIZE))


def test_writes_can_arrive_in_any_order(run):
    with run.device.open_partition("boot", writable=True) as boot:
        boot.write(0, b"11")
        boot.write(1, b"22")
    assert b"112" in {boot_after(run, CutMode.MIXED, seed)[:3] for seed in range(20)}


def test_a_name_lasts_once_its_folder_is_synced(run):
    files = run.device.files
    run.device.ensure_mounted("/cache")
    with files.create("/cache/new") as file:
        file.write(b"data")
        file.sync()
    assert not run.cut_now(CutMode.LOST).tree("/cache")
    files.sync_directory("/cache")
    files.rename("/cache/new", "/cache/renamed")
    assert run.cut_now(CutMode.LOST).read("/cache/new") == b"data"
    files.sync_directory("/cache")
    assert list(run.cut_now(CutMode.LOST).tree("/cache")) == ["/cache/renamed"]


def test_a_name_can_last_without_its_data(run):
    run.device.ensure_mounted("/cache")
    run.device.files.write("/cache/new", [b"data"])
    assert run.cut_now(CutMode.NAMES).read("/cache/new") == b""


def test_an_indivisible_step_has_no_point_inside_and_is_never_split(run):
    boot = run.device.open_partition("boot", writable=True)
    with boot, run.device.store.indivisible("a program"):
        boot.write(0, b"x" * 2 * SECTOR_SIZE)
        boot.write(2 * SECTOR_SIZE, b"x" * 2 * SECTOR_SIZE)
    assert run.timeline().points() == [2]
    results = {
        boot_after(run, cut_mode, seed).count(b"x") for cut_mode in CutMode for seed in range(3)
    }
    assert results == {0, 4 * SECTOR_SIZE}


@given(st.lists(st.tuples(st.sampled_from("ab"), st.integers(0, 3)), max_size=12), st.data())
def test_no_cut_mode_loses_what_was_synced_or_keeps_what_came_later(tmp_path_factory, steps, data):
    folder = tmp_path_factory.mktemp("store")
    store = Store(folder, durable=False, observer=Recorder(folder / "recording"))
    files = {name: store.create(name) for name in "ab"}
    for name, sectors in steps:
        files[name].write(0, b"x" * sectors * SECTOR_SIZE) if sectors else files[name].sync()
    for file in files.values():
        file.close()
    entries = Recording.load(folder / "recording").entries
    point = data.draw(st.integers(1, len(entries)))
    pieces = Timeline(entries).survivors(point, data.draw(st.sampled_from(CutMode)), Random(point))
    assert all(piece.entry < point for piece in pieces)
    for index, (name, sectors) in enumerate(steps, 2):
        if sectors and (name, 0) in steps[index - 1 : max(point - 2, 0)]:
            assert (index, 0, sectors * SECTOR_SIZE) in pieces
