import random

import pytest

from otatools.build.errors import BuildError
from otatools.build.merge_order import Derived, add_merge_operations
from tests.support.builds import (
    BLOCK,
    as_lines,
    build,
    entry,
    manifest_of,
    noise,
    properties,
    prose,
    target_files,
)
from tests.support.commands import run
from tests.support.devices import BY_NAME
from tests.support.verity_images import avb_image
from tests.support.virtual_ab import merge, reboot
from updater.base.sizes import MIB
from updater.package.ota_metadata_pb2 import ApexMetadata, CareMap, OtaMetadata
from updater.package.payload.manifest import CowMergeOperation, OperationType, PartitionUpdate

A, B, TEXT = noise(20 * BLOCK, 1), noise(30 * BLOCK, 2), prose(30 * BLOCK)
SYSTEMS = {
    1: avb_image(A + B + TEXT),
    2: avb_image(B + A + (b"shift" + TEXT)[:-5] + bytes(9 * BLOCK)),
}
VENDOR = noise(9 * BLOCK, 3)
XOR = "ro.virtual_ab.compression.xor.enabled=true\n"


def vab_build(folder, number, more=(), **info):
    files = {
        "META/ab_partitions.txt": "system\nvendor\nboot\n",
        "IMAGES/system.img": SYSTEMS[number],
        "IMAGES/vendor.img": VENDOR,
        "IMAGES/boot.img": b"boot%d" % number,
        "VENDOR/build.prop": f"ro.vendor.build.date.utc={number}00\n",
    }
    layout = {
        "super_partition_groups": "main",
        "super_main_group_size": 8 * MIB,
        "super_main_partition_list": "system vendor",
        "virtual_ab": "true",
        "virtual_ab_compression": "true",
    }
    return target_files(folder, number, files | dict(more), sdk=34, **layout | info)


@pytest.mark.parametrize(("method", "version", "xor"), [("gz", 2, ""), ("lz4", 3, XOR)])
def test_an_incremental_installs_and_merges(
    make_phone, release_key, tmp_path, method, version, xor
):
    info = {"virtual_ab_compression_method": method, "virtual_ab_cow_version": version}
    old, new = (vab_build(tmp_path, n, {"ODM/etc/build.prop": xor}, **info) for n in (1, 2))
    package = build(release_key, new, old, verify=True)
    manifest = manifest_of(package)
    layout, (system, vendor, boot) = manifest.dynamic_partition_metadata, manifest.partitions
    assert (layout.vabc_compression_param, layout.cow_version) == (method, version)
    assert 2 * MIB < vendor.estimate_cow_size < system.estimate_cow_size < 3 * MIB
    assert bool(system.estimate_op_count_max) == (version == 3)
    assert any(m.type == CowMergeOperation.COW_XOR for m in system.merge_operations) == bool(xor)
    assert (vendor.version, boot.HasField("version"), boot.estimate_cow_size) == ("200", False, 0)

    images = {"system": SYSTEMS[1], "vendor": VENDOR}
    sizes = {name: (len(image), "main") for name, image in images.items()} | {"boot": MIB}
    phone = make_phone(sizes, virtual_ab=True, super_size=32 * MIB, properties=properties(1))
    for name, image in (images | {"boot": b"boot1"}).items():
        phone.write(f"{BY_NAME}{name}_a", image)
    run("ota", "rehearse", "-d", phone.folder, package, "--cuts", 3)
    assert phone.install(package).success
    assert reboot(phone) == "b"
    merge(phone)
    assert phone.read(f"{BY_NAME}system_b") == SYSTEMS[2]


def test_a_replaced_image_gets_room_for_its_snapshot(make_phone, release_key, tmp_path):
    package = build(release_key, vab_build(tmp_path, 2, virtual_ab_cow_version=3))
    image, output = tmp_path / "vendor.img", tmp_path / "replaced.zip"
    image.write_bytes(noise(900 * BLOCK))
    options = "-k", release_key, "--payload", "--replace", f"vendor={image}"
    run("ota", "sign", *options, package, "-o", output)
    vendor = manifest_of(output).partitions[1]
    assert (vendor.estimate_cow_size > 900 * BLOCK, vendor.estimate_op_count_max) == (True, 900)
    sizes = {"system": (BLOCK, "main"), "vendor": (BLOCK, "main"), "boot": MIB}
    phone = make_phone(sizes, virtual_ab=True, super_size=32 * MIB, properties=properties(1))
    assert phone.install(output).success
    assert reboot(phone) == "b"
    merge(phone)
    assert phone.read(f"{BY_NAME}vendor_b") == image.read_bytes()


def test_both_builds_must_know_the_snapshots(release_key, tmp_path):
    new = vab_build(tmp_path, 2, virtual_ab_compression_method="zstd", virtual_ab_cow_version=3)
    layout = manifest_of(build(release_key, new, vab_build(tmp_path, 1))).dynamic_partition_metadata
    assert (layout.vabc_compression_param, layout.cow_version) == ("gz", 2)
    plain = vab_build(tmp_path, 1, virtual_ab_compression="false")
    manifest = manifest_of(build(release_key, new, plain, verify=True))
    assert not manifest.dynamic_partition_metadata.vabc_enabled
    assert not manifest.partitions[0].merge_operations


@pytest.mark.parametrize(
    ("launch", "wanted"), [(33, ("gz", 2)), (34, ("lz4", 2)), (35, ("lz4", 3))]
)
def test_a_full_package_suits_the_build_that_the_device_came_with(
    release_key, tmp_path, launch, wanted
):
    files = {"ODM/etc/build.prop": f"ro.product.first_api_level={launch}"}
    info = {"virtual_ab_compression_method": "lz4", "virtual_ab_cow_version": 3}
    new = vab_build(tmp_path, 2, files, **info)
    for source, expected in (None, wanted), (new, ("lz4", 3)):
        layout = manifest_of(build(release_key, new, source)).dynamic_partition_metadata
        assert (layout.vabc_compression_param, layout.cow_version) == expected


@pytest.mark.parametrize("method", ["lzo", "lzo\udcff"], ids=["unknown", "not UTF-8"])
def test_an_unknown_compression_is_refused(release_key, tmp_path, method):
    with pytest.raises(BuildError, match=r'"lzo.?".*misc_info'):
        build(release_key, vab_build(tmp_path, 1, virtual_ab_compression_method=method))


def test_the_estimate_allows_for_zeros_that_android_stores(release_key, tmp_path):
    image = {"IMAGES/vendor.img": bytes(3 * MIB)}
    target = vab_build(tmp_path, 1, image, virtual_ab_compression_method="none")
    assert manifest_of(build(release_key, target)).partitions[1].estimate_cow_size > 5 * MIB


@pytest.mark.parametrize("seed", range(30))
def test_no_merge_operation_reads_what_is_overwritten(seed):
    chance, partition, xors, at = random.Random(seed), PartitionUpdate(), [], 0
    partition.old_partition_info.size = partition.new_partition_info.size = 200 * BLOCK
    while at < 150:
        count = chance.randint(1, 20)
        source = max(chance.choice([at, at - 3, at + 2, chance.randrange(170)]), 0)
        if chance.random() < 0.3:
            xors.append(Derived(at, count, source * BLOCK + chance.choice([0, 7]), True))
        else:
            copy = partition.operations.add(type=OperationType.SOURCE_COPY)
            copy.src_extents.add(start_block=source, num_blocks=count)
            copy.dst_extents.add(start_block=at, num_blocks=count)
        at += count
    add_merge_operations(partition, xors)
    written = set()
    for one in partition.merge_operations:
        extents = one.src_extent, one.dst_extent
        old, new = (set(range(e.start_block, e.start_block + e.num_blocks)) for e in extents)
        assert not (old | new) & written
        assert len(old) == len(new) + bool(one.src_offset)
        assert one.type == CowMergeOperation.COW_XOR or old == new or not old & new
        written |= new
    assert len(written) > at // 2


@pytest.mark.parametrize("incremental", [False, True])
def test_a_partial_update_has_only_its_partitions(release_key, tmp_path, incremental):
    care_map = CareMap(partitions=[{"name": "system"}, {"name": "vendor"}]).SerializeToString()
    old, new = vab_build(tmp_path, 1), vab_build(tmp_path, 2, {"META/care_map.pb": care_map})
    package = build(
        release_key, new, old if incremental else None, verify=True, partial=("system",)
    )
    manifest = manifest_of(package)
    assert (manifest.partial_update, manifest.minor_version) == (True, 9 if incremental else 7)
    assert [(p.partition_name, p.version) for p in manifest.partitions] == [
        ("system", "1600000002")
    ]
    assert manifest.dynamic_partition_metadata.groups[0].partition_names == ["system"]
    assert len(CareMap.FromString(entry(package, "care_map.pb")).partitions) == 1
    with pytest.raises(BuildError, match="--partial names 'odm'"):
        build(release_key, new, partial=("odm",))


def test_versions_and_apexes_of_a_downgrade(release_key, tmp_path):
    def apexes(number):
        apex = {"package_name": "art", "version": number, "decompressed_size": 9}
        return {"META/apex_info.pb": ApexMetadata(apex_info=[apex]).SerializeToString()}

    old, new = (vab_build(tmp_path, n, apexes(n)) for n in (1, 2))
    package = build(release_key, old, new, downgrade=True)
    manifest = manifest_of(package)
    assert manifest.partitions[1].version == "200"
    assert [(a.version, a.decompressed_size) for a in manifest.apex_info] == [(1, 9)]
    assert ApexMetadata.FromString(entry(package, "apex_info.pb")).apex_info[0].source_version == 2
    metadata = OtaMetadata.FromString(entry(package, "META-INF/com/android/metadata.pb"))
    assert [state.version for state in metadata.postcondition.partition_state] == [b"100"]


def test_a_postinstall_has_a_type_only_if_the_build_gives_one(release_key, tmp_path):
    config = {"RUN_POSTINSTALL_system": "true", "RUN_POSTINSTALL_vendor": "true"}
    config = as_lines(config | {"FILESYSTEM_TYPE_vendor": "erofs"})
    target = vab_build(tmp_path, 1, {"META/postinstall_config.txt": config})
    system, vendor, _ = manifest_of(build(release_key, target)).partitions
    assert (system.HasField("filesystem_type"), vendor.filesystem_type) == (False, "erofs")
