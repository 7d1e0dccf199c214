"""An update on a Virtual A/B device, up to the switch: its room, its COWs, and resuming."""

import errno
import random

import pytest

from tests.support.commands import needs
from tests.support.devices import BY_NAME
from tests.support.images import ext4_image
from tests.support.payloads import (
    BLOCK,
    Part,
    Watcher,
    Writes,
    apply,
    assert_installed,
    full,
    noise,
)
from tests.support.programs import needs_sandbox
from tests.support.virtual_ab import (
    OLD,
    ROOMY,
    assert_old,
    compressed,
    incremental,
    merge,
    merge_operation,
    moved,
    reboot,
    snapshot_payload,
    snapshots,
    virtual_ab_phone,
    whole,
)
from updater.base.sizes import MIB
from updater.base.source import BytesSource
from updater.engine import maintenance, pipeline
from updater.engine.request import Request
from updater.engine.status import Status
from updater.engine.stopping import Stop
from updater.engine.update import attempt_on
from updater.engine.virtual_ab.estimate import measure_cow
from updater.images.cow.format import SCRATCH_SIZE, CowError, Operation
from updater.images.super.slots import read_slot
from updater.package.payload.manifest import Manifest
from updater.patch.fec import Fec
from updater.patch.hash_tree import HashTree


@pytest.fixture
def phone(make_phone):
    return virtual_ab_phone(make_phone)


def goes_all_the_way(phone, payload):
    result = apply(phone, payload)
    assert (result.code, result.message) == (0, "")
    assert_old(phone)
    assert_installed(phone, payload)
    assert reboot(phone) == "b"
    cows = {part.name: cow_of(phone, part.name) for part in payload.parts if part.name != "boot"}
    assert merge(phone).code == 0
    assert snapshots(phone)["state"] == "none"
    assert_installed(phone, payload)
    return cows


def cow_of(phone, name):
    with phone.open() as device, device.open_partition(f"{name}_b") as partition:
        return partition.cow


def count(cow, kind):
    return int(cow.rows["blocks"][cow.rows["type"] == kind].sum())


@pytest.mark.parametrize(
    "settings",
    [
        {},
        compressed("gz"),
        compressed("brotli,1"),
        compressed("zstd,-3"),
        compressed("zstd,9", 3, compression_factor=65536),
    ],
    ids=["plain", "gz", "brotli", "fast zstd", "v3"],
)
def test_copies_that_overlap_or_form_cycles_need_no_merge_operations(phone, settings):
    cow = goes_all_the_way(phone, incremental(phone.key, settings=settings))["system"]
    assert cow.header.version == settings.get("cow_version", 2)
    # Four blocks stay where they are, and of each pair that changes places one is stored.
    assert (count(cow, Operation.COPY), count(cow, Operation.ZERO) > 0) == (48, True)


@pytest.mark.parametrize("seed", range(4))
def test_any_shuffle_with_any_merge_operations_ends_right(phone, seed):
    """The merge operations are nonsense: false, in no safe order, twice, and out of range."""
    choose = random.Random(seed)
    moves = [(choose.randrange(60), choose.randint(1, 4)) for _ in range(25)]
    hints = [
        merge_operation(kind, (choose.randrange(70), n), (choose.randrange(70), n), offset)
        for kind, offset in [("COPY", 0), ("XOR", 0), ("XOR", 77)] * 6 * (seed > 0)
        for n in [choose.randint(1, 9)]
    ]
    part = moved("system", OLD["system"], moves, merge_operations=hints)
    goes_all_the_way(phone, snapshot_payload(phone.key, part, settings=compressed()))


def test_the_manifests_merge_operations_make_copies_and_xors(phone):
    old = OLD["system"]
    new = old[: 2 * BLOCK] + old[: 30 * BLOCK] + b"edit" + old[40 * BLOCK + 9 : 60 * BLOCK + 5]
    hints = [
        merge_operation("XOR", (40, 21), (32, 20), 5),
        merge_operation("COPY", (0, 30), (2, 30)),
    ]
    part = Part("system", new, old, {"merge_operations": hints})
    part.add("SOURCE_COPY", [(0, 32)], [(0, 2), (0, 30)])
    part.add("SOURCE_BSDIFF", [(32, 20)], [(40, 21)])
    cow = goes_all_the_way(phone, snapshot_payload(phone.key, part, settings=compressed()))[
        "system"
    ]
    assert cow.sequence.tolist() == [*range(32, 52), *range(31, 1, -1)]
    assert [count(cow, kind) for kind in (Operation.COPY, Operation.XOR)] == [30, 20]
    assert cow.rows["length"].sum() < BLOCK


def with_verity(data):
    """Its operations write zeros where the device is to put the hash tree and the FEC."""
    blocks, tree = len(data) // BLOCK, HashTree(len(data), "sha256", b"salt", BLOCK)
    image = bytearray(data + bytes(tree.size))
    readers = BytesSource(data).read, lambda at, size: bytes(image[len(data) + at :][:size])
    for offset, piece in tree.pieces(*readers):
        image[len(data) + offset : len(data) + offset + len(piece)] = piece
    covered = len(image) // BLOCK
    fec = b"".join(p for _, p in Fec(len(image), 2, BLOCK).pieces(BytesSource(bytes(image)).read))
    places = {
        "hash_tree_data_extent": (0, blocks),
        "hash_tree_extent": (blocks, covered - blocks),
        "fec_data_extent": (0, covered),
        "fec_extent": (covered, len(fec) // BLOCK),
    }
    fields = {key: {"start_block": at, "num_blocks": n} for key, (at, n) in places.items()}
    fields |= {"hash_tree_algorithm": "sha256", "hash_tree_salt": b"salt"}
    part = Part("system", bytes(image) + fec, OLD["system"], fields)
    part.add("ZERO", [(0, len(part.new) // BLOCK)]).add("SOURCE_COPY", [(0, 32)], [(32, 32)])
    for start in range(32, blocks, 20):
        part.add("REPLACE", [(start, min(20, blocks - start))])
    return part


@pytest.mark.parametrize("version", [2, 3])
def test_an_update_stopped_again_and_again_resumes_from_its_labels(phone, version):
    part = with_verity(OLD["system"][32 * BLOCK :] + noise(100, 9))
    vendor = full("vendor", noise(20, 8), step=4)
    payload = snapshot_payload(phone.key, part, vendor, settings=compressed("lz4", version))
    resumed = []
    for status, past in [
        (Status.DOWNLOADING, 0.2),
        (Status.DOWNLOADING, 0.6),
        (Status.VERIFYING, 0),
    ]:
        stop = Stop()
        watcher = Watcher(lambda *now, at=(status, past), stop=stop: now > at and stop.request())
        assert apply(phone, payload, observer=watcher, stop=stop).code == 48
        resumed += [line for line in watcher.log if line.startswith("Resuming")]
        assert reboot(phone) == "a"
    assert len(set(resumed)) == 2
    assert len(goes_all_the_way(phone, payload)["system"].labels) > 2


def test_a_stop_inside_a_streamed_operation_keeps_no_part_of_it(make_phone, monkeypatch):
    monkeypatch.setattr(pipeline, "MAX_HELD_SIZE", MIB)
    phone, stop = virtual_ab_phone(make_phone, ROOMY), Stop()
    part = Part("system", noise(1000, 7)).add("REPLACE", [(0, 2)]).add("REPLACE", [(2, 998)])
    payload = snapshot_payload(phone.key, part, limit=4 * MIB)

    class StopsInside(Writes):
        def before(self, operation):
            if operation.length > 100 * BLOCK:
                stop.request()

    assert apply(phone, payload, stop=stop, storage=StopsInside()).code == 48
    goes_all_the_way(phone, payload)


def test_a_cow_that_has_lost_its_label_is_begun_again(phone):
    payload, stop = whole(phone.key), Stop()
    watcher = Watcher(lambda *now: now > (Status.DOWNLOADING, 0.5) and stop.request())
    assert apply(phone, payload, observer=watcher, stop=stop).code == 48
    phone.write(f"{BY_NAME}system_b-cow", bytes(BLOCK))
    with pytest.raises(CowError, match="has not finished writing it"):
        phone.read(f"{BY_NAME}system_b")
    result = apply(phone, payload)
    assert (result.code, "starts afresh" in result.warnings[0]) == (0, True)
    assert_installed(phone, payload)


def tables(phone):
    with phone.open() as device, device.open_partition("super") as partition:
        return {**read_slot(partition, "a").partitions}, {**read_slot(partition, "b").partitions}


def test_cows_take_supers_free_space_and_then_data(phone):
    before = tables(phone)[0]
    assert apply(phone, incremental(phone.key)).code == 0
    old, new = tables(phone)
    assert old == before
    assert new["vendor_b"].extents[0].offset == old["vendor_a"].extents[0].offset
    assert new["system_b"].extents[1].end == old["vendor_a"].extents[0].end
    assert new["system_b-cow"].extents[0].offset == old["vendor_a"].extents[0].end
    assert new["system_b-cow"].extents[0].end == MIB
    sizes = {path: info.size for path, info in phone.tree("/data/gsi/ota").items()}
    assert sizes == {
        f"/data/gsi/ota/{each['name']}-cow-img.img": each["cow_in_data"]
        for each in snapshots(phone)["partitions"]
    }


def allocate(phone, payload):
    with phone.open() as device, attempt_on(device) as attempt:
        return maintenance.allocate(attempt, Request(str(payload.save(phone.scratch / "p.bin"))))


def test_allocating_reserves_the_space(make_phone):
    phone = virtual_ab_phone(make_phone, userdata=5 * MIB)
    payload = incremental(phone.key)
    assert allocate(phone, payload) == 0
    with pytest.raises(OSError, match="No space"):
        phone.write("/data/film", bytes(MIB))
    assert snapshots(phone)["state"] == "initiated"
    goes_all_the_way(phone, payload)


def test_too_little_space_is_refused_with_what_is_missing(make_phone):
    phone = virtual_ab_phone(make_phone, userdata=MIB)
    payload = incremental(phone.key)
    required = allocate(phone, payload)
    result = apply(phone, payload, storage=(writes := Writes()))
    assert (result.code, writes.changed) == (60, set())
    assert f"That leaves {required} bytes" in result.message
    assert f"so {required - MIB + BLOCK} bytes are missing" in result.message


@pytest.mark.parametrize(
    ("fields", "code", "cause"),
    [
        ({"limit": 2 * MIB}, 7, "and super's space is"),
        ({"limit": 0, "blocks": 300}, 60, "not enough free space in super"),
        ({"settings": compressed("lzma")}, 7, 'the compression "lzma"'),
        ({"settings": compressed("lz4", 4)}, 7, "COW version 4"),
        ({"settings": compressed("lz4", 3, compression_factor=5000)}, 7, "factor of 5000"),
    ],
)
def test_what_cannot_be_laid_out_is_refused_at_once(phone, fields, code, cause):
    result = apply(phone, whole(phone.key, **fields), storage=(writes := Writes()))
    assert (result.code, cause in result.message, writes.changed) == (code, True, set())


def test_an_estimate_is_believed_and_one_too_small_is_named(make_phone):
    phone = virtual_ab_phone(make_phone, 4 * MIB)
    part = full("system", noise(600), estimate_cow_size=BLOCK)
    result = apply(phone, snapshot_payload(phone.key, part, limit=0, settings=compressed()))
    assert result.code == 14
    assert f"outgrown its {2 * MIB + BLOCK} bytes, so the payload's estimate" in result.message
    assert reboot(phone) == "a"


@pytest.mark.parametrize("settings", [compressed("gz"), compressed("zstd", 3)], ids=["v2", "v3"])
def test_the_measure_for_builders_is_the_size_that_the_engine_writes(phone, settings):
    payload = incremental(phone.key, settings=settings)
    manifest, part = Manifest.FromString(payload.metadata[24:]), payload.parts[1]
    images = BytesSource(part.new), BytesSource(part.old)
    size, operations = measure_cow(manifest, manifest.partitions[1], *images)
    cow = goes_all_the_way(phone, payload)["system"]
    assert SCRATCH_SIZE < size <= cow.end.data_offset < size + BLOCK
    assert operations >= len(cow.rows)


def test_a_partial_update_shares_what_it_leaves_out(phone):
    payload = snapshot_payload(phone.key, full("system", noise(70)), partial_update=True)
    assert apply(phone, payload).warnings == ()
    old, new = tables(phone)
    assert new["vendor_b"].extents == old["vendor_a"].extents
    assert [each["name"] for each in snapshots(phone)["partitions"]] == ["system_b"]
    assert (reboot(phone), merge(phone).code) == ("b", 0)
    assert_installed(phone, payload)
    assert all(
        phone.read(f"{BY_NAME}{name}_b").startswith(OLD[name]) for name in ("boot", "vendor")
    )


def test_a_payload_with_no_snapshots_goes_beside_the_running_slot(make_phone):
    phone = virtual_ab_phone(make_phone, ROOMY)
    assert apply(phone, incremental(phone.key), {"SWITCH_SLOT_ON_REBOOT": "0"}).code == 52
    payload = whole(phone.key, settings={"snapshot_enabled": False})
    assert apply(phone, payload).code == 0
    assert (reboot(phone), snapshots(phone)["state"]) == ("b", "none")
    assert_installed(phone, payload)
    assert_old(phone)


def test_a_write_that_fails_is_gone_on_from(phone):
    payload = whole(phone.key)
    failing = Writes(110, OSError(errno.EIO, "Input/output error"))
    assert "Input/output error" in apply(phone, payload, storage=failing).message
    goes_all_the_way(phone, payload)


@needs("mke2fs", "debugfs")
def test_records_and_cows_may_be_in_ext4_images(make_phone, tmp_path):
    phone = virtual_ab_phone(make_phone, userdata=8 * MIB, metadata=2 * MIB)
    (tmp_path / "empty").mkdir()
    for name, size in ("userdata", "8M"), ("metadata", "2M"):
        image = ext4_image(tmp_path / f"{name}.img", tmp_path / "empty", size=size)
        phone.write(BY_NAME + name, image.read_bytes())
    goes_all_the_way(phone, snapshot_payload(phone.key, with_verity(OLD["system"][32 * BLOCK :])))


@needs_sandbox
@needs("mke2fs")
def test_files_and_postinstall_programs_are_seen_through_a_snapshot(make_phone, tmp_path):
    phone = virtual_ab_phone(make_phone, 4 * MIB)
    (program := tmp_path / "tree/postinst").parent.mkdir()
    program.write_text("#!/system/bin/sh\necho ran\n")
    program.chmod(0o755)
    image = ext4_image(tmp_path / "system.img", program.parent, size="2M").read_bytes()
    part = full("system", image, step=512, run_postinstall=True)
    apply(phone, snapshot_payload(phone.key, part, limit=0), observer=(watcher := Watcher()))
    assert "/postinstall/postinst: ran" in watcher.log
    assert (reboot(phone), phone.read("/system/postinst")) == ("b", program.read_bytes())
    with pytest.raises(OSError, match="Read-only"):
        phone.write("/system/new", b"")
