import hashlib
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings

from keys.signing import key_paths
from otatools.build.errors import BuildError
from tests.support.builds import (
    BLOCK,
    build,
    entry,
    image_pairs,
    metadata_of,
    noise,
    prose,
    target_files,
)
from tests.support.commands import needs, run
from updater.base.sizes import MIB
from updater.base.source import BytesSource
from updater.package.payload.container import read_payload_metadata
from updater.package.payload.manifest import OperationType, Signatures

SAME, TEXT = noise(20 * BLOCK), prose(30 * BLOCK)
OLD = SAME + TEXT
NEW = SAME + bytes(BLOCK) + (b"shift" + TEXT)[:-5] + noise(2 * BLOCK, 1)


def ab_build(folder, number, system, more=()):
    files = {"META/ab_partitions.txt": "system\nboot\n", "IMAGES/boot.img": b"boot%d" % number}
    return target_files(folder, number, {**files, "IMAGES/system.img": system, **dict(more)})


def payload_of(package):
    return read_payload_metadata(BytesSource(entry(package, "payload.bin")))


def kinds(manifest):
    return {OperationType(one.type).name for one in manifest.partitions[0].operations}


@settings(max_examples=8)
@given(image_pairs())
def test_any_pair_of_images(release_key, pair):
    with tempfile.TemporaryDirectory() as scratch:
        old, new = (ab_build(Path(scratch), n, image) for n, image in enumerate(pair, 1))
        assert build(release_key, new, old, verify=True).exists()


@needs("payload-dumper")
def test_payload_dumper_reads_a_full_payload(release_key, tmp_path):
    image = noise(2 * MIB) + bytes(4 * MIB) + TEXT
    package = build(release_key, ab_build(tmp_path, 1, image), verify=True)
    run("payload-dumper", package, "-o", tmp_path / "out")
    assert (tmp_path / "out/system.img").read_bytes() == image
    manifest = payload_of(package).manifest
    assert (manifest.minor_version, manifest.max_timestamp) == (0, 1_600_000_001)
    assert kinds(manifest) == {"REPLACE", "REPLACE_XZ"}


@needs("openssl")
def test_openssl_accepts_both_signatures(release_key, tmp_path):
    package = build(release_key, ab_build(tmp_path, 1, OLD))
    data, payload = entry(package, "payload.bin"), payload_of(package)
    end = payload.data_start + payload.manifest.signatures_offset
    public = run("openssl", "x509", "-pubkey", "-noout", "-in", key_paths(release_key)[1]).stdout
    (tmp_path / "public").write_bytes(public)
    whole = payload.signed + data[payload.data_start : end]
    for signed, blob in (payload.signed, payload.signature), (whole, data[end:]):
        (tmp_path / "signature").write_bytes(Signatures.FromString(blob).signatures[0].data)
        arguments = "-sha256", "-verify", "public", "-signature", "signature"
        run("openssl", "dgst", *arguments, input=signed, cwd=tmp_path)


def test_property_files_point_at_the_entries(release_key, tmp_path):
    package = build(release_key, ab_build(tmp_path, 1, OLD, {"META/care_map.pb": "care"}))
    data, metadata, payload = package.read_bytes(), metadata_of(package), payload_of(package)
    places = {}
    for word in metadata["ota-property-files"].split(","):
        name, offset, size = word.split(":")
        places[name] = data[int(offset) :][: int(size)]
    assert places.pop("payload_metadata.bin") == payload.signed + payload.signature
    assert len(places) == len(metadata["ota-streaming-property-files"].split(",")) == 5
    for name, found in places.items():
        assert found == entry(package, "META-INF/com/android/" * ("metadata" in name) + name)
    assert metadata["ota-property-files"].encode() in places["metadata.pb"]


@pytest.mark.parametrize(
    ("minor", "expected"),
    [
        (8, {"SOURCE_COPY", "ZERO", "BROTLI_BSDIFF"}),
        (3, {"SOURCE_COPY", "REPLACE_BZ", "SOURCE_BSDIFF"}),
    ],
)
def test_a_delta_uses_what_the_running_engine_knows(release_key, tmp_path, minor, expected):
    config = {"META/update_engine_config.txt": f"PAYLOAD_MINOR_VERSION={minor}\n"}
    old, new = ab_build(tmp_path, 1, OLD, config), ab_build(tmp_path, 2, NEW)
    package = build(release_key, new, old, verify=True)
    manifest = payload_of(package).manifest
    assert manifest.minor_version == minor
    assert kinds(manifest) == expected
    assert manifest.partitions[0].old_partition_info.hash == hashlib.sha256(OLD).digest()
    assert len(entry(package, "payload.bin")) < 3 * BLOCK


@pytest.mark.parametrize(("flag", "wipes"), [("downgrade", True), ("override_timestamp", False)])
def test_a_downgrade_has_the_date_of_its_source(release_key, tmp_path, flag, wipes):
    old, new = ab_build(tmp_path, 1, OLD), ab_build(tmp_path, 2, NEW)
    package = build(release_key, old, new, verify=True, **{flag: True})
    metadata = metadata_of(package)
    assert payload_of(package).manifest.max_timestamp == 1_600_000_002
    assert (metadata["ota-downgrade"], metadata["post-timestamp"]) == ("yes", "1600000001")
    assert ("ota-wipe" in metadata) == wipes
    assert (b"POWERWASH=1\n" in entry(package, "payload_properties.txt")) == wipes


def test_a_downgrade_to_an_older_patch_level_says_so_and_installs(release_key, tmp_path):
    old, new = ab_build(tmp_path, 1, OLD), ab_build(tmp_path, 2, NEW)
    for month, folder in enumerate([old, new], 1):
        with open(folder / "SYSTEM/build.prop", "a") as properties:
            properties.write(f"ro.build.version.security_patch=2024-0{month}-05\n")
    package = build(release_key, old, new, verify=True, downgrade=True)
    assert b"SPL_DOWNGRADE=1\n" in entry(package, "payload_properties.txt")
    assert b"SPL_DOWNGRADE" not in entry(build(release_key, new, old), "payload_properties.txt")


def test_postinstall_is_passed_on_unless_skipped(release_key, tmp_path):
    config = "RUN_POSTINSTALL_system=true\nPOSTINSTALL_PATH_system=bin/otapreopt\n"
    target = ab_build(tmp_path, 1, OLD, {"META/postinstall_config.txt": config})
    for skip, path in (False, "bin/otapreopt"), (True, ""):
        system = payload_of(build(release_key, target, skip_postinstall=skip)).manifest.partitions[
            0
        ]
        assert (system.run_postinstall, system.postinstall_path) == (not skip, path)


def test_a_listed_partition_with_no_image_is_named(release_key, tmp_path):
    target = ab_build(tmp_path, 1, OLD, {"META/ab_partitions.txt": "system\nvbmeta\n"})
    with pytest.raises(BuildError, match=r"has no IMAGES/vbmeta\.img"):
        build(release_key, target)
