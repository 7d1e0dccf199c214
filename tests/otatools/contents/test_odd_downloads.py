"""The rarer shapes and faults of downloads, through `ota extract` in this process."""

import gzip
import json
import struct

import pytest
import zstandard
from click.testing import CliRunner

from otatools.cli.main import ota
from otatools.contents import block_image, search
from otatools.contents.partitions import MAX_PARTITIONS
from tests.support.block_otas import METADATA, ListWriter, emmc, incremental, noise, sha1
from tests.support.builds import sparse_image
from tests.support.devices import write_zip
from tests.support.firmware import MIB, images, super_image, tree
from tests.support.payloads import Payload, full
from tests.support.signing import flip, plain_zip
from updater.block.batches import BatchLimits
from updater.images.boot_image import compress_ramdisk
from updater.package.layout import UPDATE_BINARY
from updater.patch.bsdiff import make_bsdiff

pytestmark = pytest.mark.usefixtures("in_scratch")

BOOT, SYSTEM = b"ANDROID!" + noise(2)[8:], noise(40, 1)
SUPER, LEGACY_LZ4 = super_image({"system": SYSTEM}), compress_ramdisk(BOOT, use_lz4=True)
LIST = {"system.transfer.list": "4\n40\n0\n0\nnew 2,0,40\n"}
PLACED = '<program filename="odm_{}.img" label="odm" start_sector="{}"/>'.format


def extract(*words, status=0):
    done = CliRunner().invoke(ota, ["extract", *map(str, words), "-o", "out", "--json"])
    assert done.exit_code == status, done.output
    return json.loads(done.stdout)


def payload(*parts):
    return Payload(None, *(full(*part) for part in parts)).data


WHOLE = {
    "pzstd": (
        {"boot.img.zst": b"\x50\x2a\x4d\x18\4\0\0\0skip" + zstandard.compress(BOOT)},
        {"boot": BOOT},
    ),
    "gzip streams with padding between": (
        {"boot.img.gz": gzip.compress(BOOT[:99]) + bytes(20_000) + gzip.compress(BOOT[99:])},
        {"boot": BOOT},
    ),
    "raw, but starts as gzip does": ({"logo.img": b"\x1f\x8b logo"}, {"logo": b"\x1f\x8b logo"}),
    "MediaTek's short header": (
        {"boot-sign.img": struct.pack("<60sI", b"SSSS", len(BOOT)) + BOOT + b"signature"},
        {"boot": BOOT},
    ),
    "a header before no known image": ({"lk.img": b"BFBF lk"}, {"lk": b"BFBF lk"}),
    "a first piece with no number": (
        LIST | {"system.new.dat": SYSTEM[:5000], "system.new.dat.1": SYSTEM[5000:]},
        {"system": SYSTEM},
    ),
    "pieces beside the whole": ({"boot.img": BOOT, "boot.img.0": BOOT[:9]}, {"boot": BOOT}),
    "pieces that end with their data": (
        {"odm.img.0": sparse_image(2, SYSTEM), "odm.img.1": sparse_image(BOOT)},
        {"odm": BOOT + SYSTEM},
    ),
    "no new blocks": (
        {"odm.transfer.list": "4\n1\n0\n0\nzero 2,0,1\n", "odm.new.dat.br": b""},
        {"odm": bytes(4096)},
    ),
    "two payloads": (
        {"payload.bin": payload(("boot", BOOT)), "other/payload.bin": payload(("boot", SYSTEM))},
        {"boot": BOOT, "boot-other": SYSTEM},
    ),
    "one name three times": (
        {f"{folder}/x/tz.mbn": folder for folder in "abc"},
        {"tz": b"a", "tz-x": b"b", "tz-2": b"c"},
    ),
    "an image among a system's files": (
        {UPDATE_BINARY: "#!/sbin/sh", "boot.img": BOOT, "system/etc/modem.img": b"modem"},
        {"boot": BOOT},
    ),
}


@pytest.mark.parametrize("shape", WHOLE)
def test_it_gives_its_images(shape):
    files, wanted = WHOLE[shape]
    extract(tree("in", files))
    assert images("out") == wanted


REFUSED = {
    "holds no partition image, package or archive": {"readme.txt": "hello"},
    "system.transfer.list: it has no new.dat": LIST,
    "no compression that is known": LIST | {"system.new.dat.xz": SYSTEM[:-9]},
    "system.new.dat.gz is corrupt": LIST | {"system.new.dat.gz": gzip.compress(SYSTEM)[:9000]},
    "its zstd data cannot": {"boot.img.zst": flip(zstandard.compress(BOOT), 4, 8)},
    "it has a block of": {"boot.img.lz4": flip(LEGACY_LZ4, 7, 64)},
    "its legacy lz4 data cannot": {"boot.img.lz4": LEGACY_LZ4[:4] + b"\3\0\0\0\xff\xff\xff"},
    "the first piece of odm.img is missing": {"odm.img": sparse_image(2, BOOT, 2) * 2},
    "invalid checksum": {
        "super.img": SUPER[:12288]
        + SUPER[12288:].replace(b"0PLA\n\0\0\0\x80\0\0\0", b"0PLA\n\0\1\0\x80\0\0\0")
    },
    "super.img.gz is cut off": {"super.img.gz": gzip.compress(SUPER[: MIB + 9000], 1)},
    "pieces overlap": {
        "rawprogram0.xml": PLACED(1, 0) + PLACED(2, 1),
        **dict.fromkeys(["odm_1.img", "odm_2.img"], BOOT),
    },
    "two partitions named BOOT": {"payload.bin": payload(("boot", BOOT), ("BOOT", BOOT))},
    f"the limit is {MAX_PARTITIONS}": {
        "a.zip": plain_zip({UPDATE_BINARY: b"", **{f"{n}.img": b"" for n in range(300)}})
    },
}


@pytest.mark.parametrize("cause", REFUSED)
def test_it_is_refused_with_the_cause(cause):
    assert cause in extract(tree("in", REFUSED[cause]), status=1)["error"]
    assert not images("out")


def test_too_many_images_end_the_search(monkeypatch):
    monkeypatch.setattr(search, "MAX_IMAGES", 2)
    files = dict.fromkeys(["a.img", "b.img", "c.img"], BOOT)
    assert "limit of 2 images" in extract(tree("in", files), status=1)["error"]


def test_a_super_with_no_table_is_written_with_a_doubt():
    assert "may be encrypted" in extract(tree("in", {"super.img": SYSTEM}))["notes"][0]


def test_stashes_outlive_their_batch(monkeypatch):
    monkeypatch.setattr(block_image, "ROOMY", BatchLimits(0, 0, 0))
    writer = incremental(SYSTEM)
    package = write_zip("a.zip", writer.update(), writer.entries() | METADATA)
    extract(package, "-s", tree("old", {"system.img": SYSTEM}))
    assert images("out") == {"system": writer.image}


def test_a_list_with_no_hashes_leaves_it_to_the_script_to_know_the_source():
    writer = ListWriter(SYSTEM, version=2).transfer("move", [0, 1], [1, 2])
    done = writer.range_test([0, 1], writer.image)
    script = f"if {writer.source_test()} then {writer.call()} else {done} || abort() endif;"
    package = write_zip("a.zip", script, writer.entries())
    for source in SYSTEM, bytes(writer.image):
        extract(package, "-s", tree("old", {"system.img": source}))
        assert images("out") == {"system": writer.image}


def test_a_patch_takes_its_source_or_its_target_and_nothing_else():
    new = BOOT + b"new"
    script = (
        f'apply_patch("{emmc("boot", BOOT, new)}", "-", {sha1(new)}, {len(new)}, '
        f'{sha1(BOOT)}, package_extract_file("boot.img.p"));'
    )

    def patching(patch, source, status):
        package = write_zip("a.zip", script, {"boot.img.p": patch})
        return extract(package, "-s", tree("old", {"boot.img": source}), status=status)["error"]

    patching(make_bsdiff(BOOT, new), new + bytes(99), 0)
    assert images("out") == {"boot": new}
    assert "boot has unexpected contents" in patching(make_bsdiff(BOOT, new), SYSTEM, 1)
    assert patching(b"no patch", BOOT, 1).startswith("boot.img.p: ")


@pytest.mark.parametrize(
    ("files", "cause"),
    [({"boot.img": BOOT}, "has no system.img"), ({"system.img": b"OPPOENCRYPT!"}, "encrypted")],
)
def test_a_source_says_why_it_lacks_an_image(files, cause):
    writer = incremental(SYSTEM)
    package = write_zip("a.zip", writer.update(), writer.entries() | METADATA)
    assert cause in extract(package, "-s", tree("old", files), status=1)["error"]


def test_inspect_tells_of_a_wipe_and_of_what_no_image_shows():
    script = "".join(f'package_extract_dir(d, "/system/{number}");' for number in range(25))
    files = LIST | {"system.new.dat": SYSTEM, "META-INF/com/android/metadata": "ota-wipe=yes"}
    write_zip("a.zip", script, files, updater=b"\x7fELF")
    text = CliRunner().invoke(ota, ["inspect", "a.zip"]).output
    for words in "wipes data", "and 5 more", "also copies files", "compiled for an unknown CPU":
        assert words in text
