import tracemalloc

import brotli
import pytest

from tests.support.block_otas import (
    BLOCK,
    METADATA,
    OLD_BUILD,
    ListWriter,
    incremental,
    noise,
    sha1,
    stored,
)
from tests.support.devices import BY_NAME
from tests.support.interruptions import SMALL, Recorder, run_watched, survive_cuts
from tests.support.verity_images import avb_image
from updater.base.sizes import KIB, MIB
from updater.patch.bsdiff import make_bsdiff
from updater.patch.hash_tree import HashTree, reader
from updater.pipe import Verb

SYSTEM = BY_NAME + "system"
OLD = noise(40)


@pytest.fixture
def holding(make_phone):
    def make(image=OLD, **sizes):
        phone = make_phone({**SMALL, "system": len(image), **sizes})
        phone.write(SYSTEM, image)
        return phone

    return make


def refusal(phone, script, entries):
    """Why a script fails, which it must do without writing to the partition."""
    recorder = Recorder()
    result = run_watched(phone, phone.zip(script, entries), recorder)
    assert (result.status, recorder.writes_to("system")) == (7, [])
    return result.explanation


@pytest.mark.parametrize("version", [1, 2, 3, 4])
@pytest.mark.parametrize("use_brotli", [False, True])
def test_every_version_installs_and_a_second_run_changes_nothing(holding, version, use_brotli):
    phone, writer = holding(), incremental(OLD, version=version)
    again = [writer.update(use_brotli)] if version >= 3 else []
    for script in writer.verify() + writer.update(use_brotli), *again:
        result = phone.run_script(script, writer.entries(use_brotli))
        assert result.status == 0, result.explanation
        assert phone.read(SYSTEM) == writer.image
        assert result.sent(Verb.SET_PROGRESS)[-1] == "1.000000"
    assert not result.warnings
    assert list(phone.tree("/cache/recovery")) == ["/cache/recovery/block-system.checkpoint"]


@pytest.mark.parametrize("version", [1, 2])
def test_a_list_with_no_hashes_runs_though_the_last_update_had_the_same(holding, version):
    phone, image = holding(), OLD
    for _ in "first", "second":
        writer = ListWriter(image, version)
        writer.transfer("move", range(8), range(1, 9))
        assert phone.run_script(writer.update(), writer.entries()).status == 0
        assert phone.read(SYSTEM) == writer.image != image
        image = writer.image


@pytest.mark.parametrize("version", [1, 4])
def test_a_regular_file_is_updated_and_grows(holding, version):
    phone, path = holding(), "/cache/images/system.img"
    phone.write(path, OLD)
    writer = incremental(OLD, version=version, location=path)
    result = phone.run_script(writer.verify() + writer.update(), writer.entries())
    assert result.status == 0, result.explanation
    assert (phone.read(path), phone.read(SYSTEM)) == (writer.image, OLD)
    phone.write(path, b"")
    writer = ListWriter(bytes(4 * BLOCK), version, location=path)
    writer.new([2, 0])
    writer.zero([3])
    assert phone.run_script(writer.update(), writer.entries()).status == 0
    assert phone.read(path) == writer.image


def test_a_regular_file_survives_any_cut(holding):
    phone, path = holding(), "/cache/images/system.img"
    phone.write(path, OLD)
    writer = incremental(OLD, location=path)

    def check():
        assert phone.read(path) == writer.image

    survive_cuts(phone, phone.zip(writer.update(), writer.entries()), check, step=3)


def test_a_full_cache_is_cleared_for_the_stashes(holding):
    phone, writer = holding(cache=512 * KIB), incremental(OLD)
    phone.write("/cache/download", bytes(500 * KIB))
    result = phone.run_script(writer.update(), writer.entries())
    assert phone.read(SYSTEM) == writer.image
    assert "deleted /cache/download" in result.warnings[0]


@pytest.mark.parametrize("version", [1, 2, 4])
def test_a_changed_source_is_named_with_its_blocks_and_the_build(holding, version):
    phone, writer = holding(), incremental(OLD, version=version)
    phone.write(SYSTEM, OLD[: 22 * BLOCK] + bytes([OLD[22 * BLOCK] ^ 1]))
    scripts = [writer.verify() + writer.update(), *[writer.update()] * (version > 2)]
    for script in scripts:
        why = refusal(phone, script, writer.entries() | METADATA)
        assert "partition system" in why
        assert ("blocks 21-23:" if version > 2 else "blocks 1-5, 8-") in why
        assert OLD_BUILD in why


def test_commands_whose_targets_are_in_place_are_skipped_with_no_checkpoint(holding):
    writer = ListWriter(OLD).transfer("move", [0, 1], [1, 2])
    phone = holding(bytes(writer.image))
    writer.transfer("bsdiff", [2, 3], [3, 4])
    assert phone.run_script(writer.verify() + writer.update(), writer.entries()).status == 0
    assert phone.read(SYSTEM) == writer.image


def test_what_would_fail_halfway_is_refused_first(holding):
    writer = incremental(OLD)
    script, entries = writer.update(), writer.entries()
    plain = {name: data for name, data in entries.items() if isinstance(name, str)}
    assert "past the end of partition system" in refusal(holding(OLD[:-BLOCK]), script, entries)
    assert "missing 1 bytes of new data" in refusal(
        holding(), script, entries | {"system.new.dat": writer.new_data[:-1]}
    )
    assert "of the patch data, which ends" in refusal(
        holding(), script, plain | {stored("system.patch.dat"): writer.patch_data[:-1]}
    )
    assert "must be stored" in refusal(
        holding(), script, plain | {"system.patch.dat": writer.patch_data}
    )
    assert "no entry system.patch.dat" in refusal(holding(), script, plain)
    assert "not enough space for stash" in refusal(holding(cache=16 * KIB), script, entries)


def test_a_damaged_patch_asks_for_a_retry_and_a_good_package_then_finishes(holding):
    phone, writer = holding(), incremental(OLD)
    good = writer.patch_data
    writer.patch_data = good[:-40] + bytes(40)
    result = phone.run_script(writer.update(), writer.entries())
    assert "Failed to apply the patch for blocks 17-19 of system" in result.explanation
    assert result.sent(Verb.RETRY_UPDATE)
    writer.patch_data = good
    assert phone.run_script(writer.verify() + writer.update(), writer.entries()).status == 0
    assert phone.read(SYSTEM) == writer.image


@pytest.mark.parametrize(
    ("result", "cause"), [(noise(1, 5), "its result has the SHA-1"), (b"short", "it makes 5 bytes")]
)
def test_a_patch_with_the_wrong_result_writes_nothing(holding, result, cause):
    writer = ListWriter(OLD).transfer("bsdiff", [0], [1])
    writer.patch_data = make_bsdiff(writer.get([1]), result)
    writer.lines[0] = f"bsdiff 0 {len(writer.patch_data)} " + writer.lines[0].split(" ", 3)[3]
    assert cause in refusal(holding(), writer.update(), writer.entries())


def test_a_source_that_the_list_itself_writes_is_checked_in_its_turn(holding):
    phone, writer = holding(), ListWriter(OLD).new([0])
    stash = writer.stash([0])
    writer.transfer("move", [1], stash=stash)
    writer.new_data = noise(1, 5)
    assert "unexpected contents" in phone.run_script(writer.update(), writer.entries()).explanation
    assert phone.read(SYSTEM) == writer.new_data + OLD[BLOCK:]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [(lambda data: data[:5000], "bytes of new data"), (lambda data: b"\xff" * 99, "not brotli")],
)
def test_bad_brotli_is_explained(holding, spoil, cause):
    writer = ListWriter(OLD).new(range(40))
    entries = writer.entries(use_brotli=True)
    entries["system.new.dat.br"] = spoil(entries["system.new.dat.br"])
    assert cause in holding().run_script(writer.update(use_brotli=True), entries).explanation


def test_a_stream_that_expands_a_lot_is_not_held_in_memory(make_phone):
    phone, size = make_phone({**SMALL, "system": 256 * MIB}), 256 * MIB
    encoder = brotli.Compressor(quality=2, lgwin=24)
    stream = b"".join(encoder.process(bytes(MIB)) for _ in range(255))
    stream += encoder.process(b"end!" * (MIB // 4)) + encoder.finish()
    writer = ListWriter(OLD)
    writer.lines = [f"new 2,0,{size // BLOCK}"]
    entries = writer.entries(use_brotli=True) | {"system.new.dat.br": stream}
    tracemalloc.start()
    result = phone.run_script(writer.update(use_brotli=True), entries)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (result.status, peak < 64 * MIB) == (0, True)
    with phone.open() as device, device.open_partition("system") as system:
        assert system.read(size - 4, 4) == b"end!"
    assert (phone.folder / "partitions/system.img").stat().st_blocks * 512 < 8 * MIB


def test_a_chain_of_overlapping_commands_shares_its_barriers(holding):
    writer = ListWriter(noise(301))
    for block in range(300):
        writer.transfer("move", [block], [block + 1])
    phone, recorder = holding(writer.source), Recorder()
    assert run_watched(phone, phone.zip(writer.update(), writer.entries()), recorder).status == 0
    assert phone.read(SYSTEM) == writer.image
    assert recorder.barriers < 30


@pytest.mark.parametrize(("algorithm", "padding"), [("sha256", ""), ("sha1", "00" * 12)])
def test_the_hash_tree_is_computed_over_the_new_blocks(holding, algorithm, padding):
    phone, writer = holding(), incremental(OLD)
    shape = HashTree(30 * BLOCK, algorithm, b"\xab")
    tree = shape.build(reader(writer.image))
    command = f"compute_hash_tree 2,30,31 2,0,30 {algorithm} 00ab"
    writer.lines.append(f"{command} {shape.root_hash(tree).hex()}{padding}")
    assert phone.run_script(writer.update(), writer.entries()).status == 0
    assert phone.read(SYSTEM) == writer.image[: 30 * BLOCK] + tree + writer.image[31 * BLOCK :]
    writer.lines[-1] = f"{command} 1234"
    assert "Root hash" in holding().run_script(writer.update(), writer.entries()).explanation
    writer.lines[-1] = f"compute_hash_tree 2,0,1 2,1,200 {algorithm} ab 1234"
    roomy = holding(OLD * 5)
    assert "the tree has 12288" in roomy.run_script(writer.update(), writer.entries()).explanation


def test_range_sha1_follows_the_order_of_its_runs(holding):
    phone, script = holding(), 'ui_print("<" + range_sha1("system", "{}") + ">");'
    expected = sha1(OLD[5 * BLOCK : 6 * BLOCK] + OLD[:BLOCK])
    assert phone.run_script(script.format("4,5,6,0,1")).printed == [f"<{expected}>"]
    assert phone.run_script(script.format("2,39,41")).printed == ["<>"]
    assert "announces 4" in phone.run_script(script.format("4,0,1")).explanation


def test_check_first_block_tells_of_a_writable_mount(holding):
    image = bytearray(BLOCK)
    image[0x434:0x43A] = b"\3\0\0\0\x53\xef"
    printed = holding(image).run_script('assert(check_first_block("system"));').printed
    assert printed[0] == "Device was remounted R/W 3 times"
    assert holding().run_script('assert(check_first_block("system"));').printed == []


def test_recover_repairs_from_fec_or_says_that_it_repaired_nothing(holding):
    image, script = avb_image(OLD), 'assert(block_image_recover("system", "2,0,40"));'
    phone = holding(image[: 3 * BLOCK] + noise(1, 9) + image[4 * BLOCK :])
    assert phone.run_script(script).status == 0
    assert phone.read(SYSTEM) == image
    assert "repaired nothing" in refusal(holding(), script, {})
