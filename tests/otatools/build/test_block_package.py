import shutil
import tempfile
import zipfile
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings

from otatools.build.errors import BuildError
from tests.support.builds import (
    BLOCK,
    apk,
    build,
    entry,
    image_pairs,
    install_here,
    metadata_of,
    noise,
    properties,
    prose,
    script_of,
    sparse_image,
    target_files,
    write_tree,
)
from tests.support.commands import needs, run
from tests.support.devices import BY_NAME, Phone
from updater.base.sizes import MIB

SYSTEM = BY_NAME + "system"


def two_builds(folder, old, new, **info):
    return (
        target_files(folder, number, {"IMAGES/system.img": image}, **info)
        for number, image in [(1, old), (2, new)]
    )


def commands(package, name="system"):
    return [line.split() for line in entry(package, f"{name}.transfer.list").decode().splitlines()]


def verbs(package):
    return {words[0] for words in commands(package)[4:]}


@settings(max_examples=20)
@given(image_pairs())
def test_any_pair_of_images_within_a_small_cache(release_key, pair):
    old, new = pair
    with tempfile.TemporaryDirectory() as scratch:
        source, target = two_builds(Path(scratch), old, new, cache_size=20 * BLOCK)
        package = build(release_key, target, source)
        assert int(commands(package)[3][0]) <= 16
        phone = Phone(Path(scratch), release_key, {"system": MIB}, properties=properties(1))
        phone.write(SYSTEM, old.ljust(MIB, b"\xee"))
        for _ in "from the source", "from the target":
            result = install_here(phone, package)
            assert result.status == 0, result.explanation
            assert phone.read(SYSTEM)[: len(new)] == new


def test_full_package_is_exact_over_old_bytes(make_phone, release_key, tmp_path):
    image = sparse_image(noise(3 * BLOCK), 5, bytes(BLOCK) + noise(BLOCK, 1), 2000)
    package = build(release_key, target_files(tmp_path, 1, {"IMAGES/system.img": image}))
    phone = make_phone(properties=properties(1))
    phone.write(SYSTEM, b"\xee" * 9 * MIB)
    assert phone.install(package).success
    expected = noise(3 * BLOCK) + bytes(6 * BLOCK) + noise(BLOCK, 1) + bytes(2000 * BLOCK)
    assert phone.read(SYSTEM).startswith(expected + b"\xee")
    assert commands(package)[:2] == [["4"], ["2010"]]
    assert verbs(package) == {"new", "zero"}


@needs("sdat2img-brotli")
def test_sdat2img_reads_a_stream_made_in_parts(release_key, tmp_path):
    image = b"".join(prose(MIB // 4, seed) * 4 for seed in range(17)) + bytes(MIB)
    package = build(release_key, target_files(tmp_path, 1, {"IMAGES/system.img": image}))
    zipfile.ZipFile(package).extractall(tmp_path / "out")
    run("sdat2img-brotli", cwd=tmp_path / "out", status=None)  # 1 even on success
    assert (tmp_path / "out/system.img").read_bytes() == image


def test_a_swap_needs_a_stash_and_survives_power_cuts(make_phone, release_key, tmp_path):
    head, text = noise(BLOCK), prose(40_960)
    first, second = noise(70 * BLOCK, 1), noise(70 * BLOCK, 2)
    old, new = head + first + second + text, head + second + first + (b"shift" + text)[:-5]
    source, target = two_builds(tmp_path, old, new)
    package = build(release_key, target, source)
    assert {"move", "stash", "free", "bsdiff"} <= verbs(package)
    assert package.stat().st_size < 12_000
    assert int(metadata_of(package)["ota-required-cache"]) == 70 * BLOCK
    phone = make_phone(properties=properties(1))
    phone.write(SYSTEM, old)
    run("ota", "rehearse", "-d", phone.folder, package, "--cuts", 8)


@pytest.mark.parametrize(("shift", "moves"), [(3, 1), (100, 3)])
def test_neighbours_share_a_command(release_key, tmp_path, shift, moves):
    """Thirty changed files lie among others that only move, and that all start alike."""
    builds = []
    for number, start in (1, 1 + shift), (2, 1):
        image, lines = bytes(start * BLOCK), ""
        for n in range(30):
            lines += f"/{n}.txt {len(image) // BLOCK}\n"
            image += (b"%d" % number + prose(BLOCK, n))[:BLOCK] + noise(BLOCK) + noise(8 * BLOCK, n)
        files = {"IMAGES/system.img": image, "IMAGES/system.map": lines}
        builds.append(target_files(tmp_path, number, files))
    listed = commands(build(release_key, builds[1], builds[0], verify=True))
    count = Counter(words[0] for words in listed)
    assert count["move"] == count["bsdiff"] == moves
    assert count["stash"] <= 1
    assert int(listed[3][0]) < (400 if shift == 3 else 20)  # no long shift overlaps itself


@pytest.mark.parametrize("block", [2, 30], ids=["unchanged", "moved"])
def test_a_changed_source_is_refused_before_writing(make_phone, release_key, tmp_path, block):
    old = noise(40 * BLOCK)
    source, target = two_builds(tmp_path, old, old[: 10 * BLOCK] + old[20 * BLOCK :])
    phone, damaged = make_phone(properties=properties(1)), bytearray(old)
    damaged[block * BLOCK] ^= 1
    phone.write(SYSTEM, damaged)
    assert "E1004" in install_here(phone, build(release_key, target, source)).explanation
    assert phone.read(SYSTEM).startswith(damaged)


def test_gaps_of_a_sparse_source_may_hold_anything(make_phone, release_key, tmp_path):
    data = noise(4 * BLOCK)
    new = data + bytes(4 * BLOCK) + data
    source, target = two_builds(tmp_path, sparse_image(data, 8), new)
    phone = make_phone(properties=properties(1))
    phone.write(SYSTEM, data + b"\xee" * 8 * BLOCK)
    assert install_here(phone, build(release_key, target, source)).status == 0
    assert phone.read(SYSTEM).startswith(new)


def test_the_block_map_pairs_files_for_imgdiff(release_key, tmp_path):
    builds = []
    for number, start in (1, 1), (2, 5):
        data = apk(dex=b"%d" % number + prose(200_000))
        blocks = -(-len(data) // BLOCK)
        image = {"IMAGES/system.img": bytes(start * BLOCK) + data.ljust(blocks * BLOCK, b"\0")}
        image["IMAGES/system.map"] = f"/system/app/A-{number}.apk {start}-{start + blocks - 1}\n"
        builds.append(target_files(tmp_path, number, image))
    package = build(release_key, builds[1], builds[0], verify=True)
    assert "imgdiff" in verbs(package)
    assert len(entry(package, "system.patch.dat")) < 1000


@needs("mke2fs")
def test_a_plain_ext4_image_tells_its_own_map_and_properties(release_key, tmp_path):
    for number in 1, 2:
        files = {"A.apk": apk(dex=b"%d" % number + prose(200_000))}
        files["build.prop"] = f"ro.product.device=demo\nro.build.date.utc={number}\n"
        root, image = (
            write_tree(tmp_path / f"root{number}", files),
            tmp_path / f"{number}/system.img",
        )
        image.parent.mkdir()
        run(
            "mke2fs", "-q", "-t", "ext4", "-O", "^has_journal", "-b", BLOCK, "-d", root, image, "2M"
        )
    package = build(release_key, tmp_path / "2", tmp_path / "1", verify=True)
    assert "imgdiff" in verbs(package)
    assert metadata_of(package)["post-timestamp"] == "2"


def test_an_older_updater_gets_what_it_knows(release_key, tmp_path):
    builds = []
    for number in 1, 2:
        files = {
            f"IMAGES/{name}.img": noise(40_960) + b"%d" % number for name in ("system", "boot")
        }
        builds.append(target_files(tmp_path, number, files | {"OTA/bin/updater": b"\x7fELF"}, 23))
    package = build(release_key, builds[1], builds[0], verify=True)
    assert commands(package)[0] == ["3"]
    assert '"system.new.dat",' in script_of(package)
    assert "apply_patch(" in script_of(package)
    assert "patch_partition" not in script_of(package)


@pytest.fixture
def dynamic_builds(tmp_path):
    """System grows, vendor shrinks and changes its group, odm goes and product comes."""
    system, vendor = noise(30 * BLOCK, 1), noise(30 * BLOCK, 2)
    layouts = [
        {"main": {"system": system, "vendor": vendor, "odm": noise(BLOCK)}},
        {
            "main": {"system": noise(9 * BLOCK) + system, "product": noise(BLOCK)},
            "soc": {"vendor": vendor[10 * BLOCK :]},
        },
    ]
    builds = []
    for number, groups in enumerate(layouts, 1):
        info, images = {"super_partition_groups": " ".join(groups)}, {}
        for group, members in groups.items():
            info[f"super_{group}_group_size"] = 4 * MIB if group == "soc" else 800 * MIB // number
            info[f"super_{group}_partition_list"] = " ".join(members)
            images |= {f"IMAGES/{name}.img": image for name, image in members.items()}
        builds.append(target_files(tmp_path, number, images, **info))
    return builds


def test_dynamic_partitions_full_then_incremental(make_phone, release_key, dynamic_builds):
    old, new = dynamic_builds
    phone = make_phone({"system": (BLOCK, "any")}, super_size=900 * MIB, properties=properties(1))
    assert phone.install(build(release_key, old)).success
    package = build(release_key, new, old, verify=True)
    run("ota", "rehearse", "-d", phone.folder, package, "--cuts", 8)
    assert phone.install(package).success
    with phone.open() as device:
        layout = {name: one.group for name, one in device.partitions().items() if one.group}
    assert layout == {"system": "main", "product": "main", "vendor": "soc"}
    for name in layout:
        assert phone.read(BY_NAME + name) == (new / f"IMAGES/{name}.img").read_bytes()


def test_dynamic_partitions_in_a_payload(release_key, dynamic_builds):
    old, new = dynamic_builds
    assert metadata_of(build(release_key, new, old, "ab", verify=True))["ota-type"] == "AB"


def test_a_group_too_small_and_a_missing_member_are_named(release_key, dynamic_builds):
    old, new = dynamic_builds
    (new / "IMAGES/vendor.img").write_bytes(bytes(4 * MIB + 1))
    with pytest.raises(BuildError, match=r"vendor are too large for the group soc.* 4096 more"):
        build(release_key, new)
    shutil.move(old / "IMAGES/odm.img", old / "odm.img")
    with pytest.raises(BuildError, match=r"has no IMAGES/odm\.img"):
        build(release_key, old)
