"""Damage to range sets, requests and saved progress. Each other parser's test is beside it."""

import errno
import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from recovery.arguments import Arguments, parse_arguments
from recovery.boot import check_fit
from tests.support.block_otas import BLOCK, incremental, noise
from tests.support.devices import BY_NAME, Phone
from tests.support.interruptions import SMALL, Recorder, restore, run_watched, snapshot
from tests.support.payloads import Payload, Watcher, ab_phone, apply, assert_installed, full
from updater.base.sizes import MIB
from updater.block import update
from updater.block.batches import BatchLimits
from updater.block.ranges import MAX_BLOCK, Ranges
from updater.engine.prefs import PREFS_FOLDER
from updater.engine.status import Status
from updater.engine.stopping import Stop
from updater.errors import DeviceError, PackageError

SYSTEM = f"{BY_NAME}system"
CHECKPOINT = "/cache/recovery/block-system.checkpoint"

numbers = st.integers(-2, 60) | st.sampled_from([MAX_BLOCK, 2**31, 2**64, 10**30])
words = numbers.map(str) | st.sampled_from(["", "9" * 5000, "0x1", "\u0663"]) | st.text(max_size=3)
range_sets = st.lists(words, max_size=6).map(lambda some: ",".join([str(len(some)), *some]))


def damaged(data):
    """`data` with a slice replaced by other bytes."""
    return st.builds(
        lambda at, cut, new: data[:at] + new + data[at + cut :],
        st.integers(0, len(data)),
        st.sampled_from([0, 1, 2, len(data)]),
        st.binary(max_size=2) | numbers.map(b"%d".__mod__),
    )


@settings(max_examples=200)
@given(range_sets | damaged(b"4,10,12,0,3").map(lambda data: data.decode("latin-1")))
def test_a_range_set_is_sound_or_gives_our_error(text):
    try:
        ranges = Ranges.parse(text)
    except PackageError:
        return
    assert all(0 <= start < end <= MAX_BLOCK for start, end in ranges)
    assert Ranges.parse(str(ranges)).runs == ranges.runs


@given(st.lists(st.tuples(st.sampled_from([*vars(Arguments()), "", "="]), st.none() | words)))
def test_any_request_is_read_or_gives_our_error(options):
    request = parse_arguments([f"--{name}" + f"={value}" * bool(value) for name, value in options])
    assert request.retries >= 0
    assert request.stage_count >= 0
    try:
        check_fit(request)
    except DeviceError:
        return
    assert parse_arguments(request.while_working()).update_package == request.update_package


@pytest.fixture(scope="module")
def cut_block_update(tmp_path_factory, release_key):
    writer = incremental(noise(40))
    phone = Phone(tmp_path_factory.mktemp("block"), release_key, {**SMALL, "system": 40 * BLOCK})
    phone.write(SYSTEM, writer.source)
    package = phone.zip(writer.update(), writer.entries())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(update, "FROM_ROOMY_TO_TIGHT", [BatchLimits(5 * BLOCK, 3 * BLOCK, 7 * BLOCK)])
        assert run_watched(phone, package, Recorder(60, OSError(errno.EIO, "lost"))).status
        checkpoint, before = phone.read(CHECKPOINT), snapshot(phone)
        assert run_watched(phone, package, is_retry=True).status == 0
        yield phone, package, writer.image, checkpoint, before


@settings(max_examples=40)
@given(data=st.data())
def test_a_damaged_block_checkpoint_gives_the_right_image_or_an_abort(cut_block_update, data):
    phone, package, image, checkpoint, before = cut_block_update
    fields = json.loads(checkpoint)
    one_field_changed = st.builds(
        lambda index, new: json.dumps([*fields[:index], new, *fields[index + 1 :]]).encode(),
        st.integers(0, len(fields) - 1),
        numbers | range_sets | st.none(),
    )
    restore(phone, before)
    phone.write(CHECKPOINT, data.draw(damaged(checkpoint) | one_field_changed))
    status = run_watched(phone, package, is_retry=True).status
    assert status == 7 or (status, phone.read(SYSTEM)) == (0, image)


@pytest.fixture(scope="module")
def stopped_ab_update(tmp_path_factory, release_key):
    def make_phone(*args, **spec):
        return Phone(tmp_path_factory.mktemp("ab"), release_key, *args, **spec)

    phone, stop = ab_phone(make_phone, {"boot": MIB, **SMALL}), Stop()
    payload = Payload(release_key, full("boot", noise(64)))
    watcher = Watcher(lambda *now: now >= (Status.DOWNLOADING, 0.5) and stop.request())
    assert not apply(phone, payload, observer=watcher, stop=stop).success
    prefs = {path: phone.read(path) for path in sorted(phone.tree(PREFS_FOLDER))}
    journal = {path.rpartition("/")[2]: "1" for path in prefs if "update-state" in path}
    prefs[f"{PREFS_FOLDER}/.journal"] = json.dumps(journal).encode()
    before = snapshot(phone)
    assert apply(phone, payload).success
    return phone, payload, prefs, before


@settings(max_examples=30)
@given(data=st.data())
def test_damaged_prefs_give_the_right_image_or_an_error_code(stopped_ab_update, data):
    phone, payload, prefs, before = stopped_ab_update
    path = data.draw(st.sampled_from(list(prefs)))
    restore(phone, before)
    phone.write(path, data.draw(damaged(prefs[path])))
    if (result := apply(phone, payload)).success:
        assert_installed(phone, payload)
    else:
        assert result.message
