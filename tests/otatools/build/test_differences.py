"""The operations of A/B incrementals, on real file systems. Each package is extracted again."""

import gzip
import io
import zipfile

import pytest

from otatools.build import file_pieces
from otatools.build.image import Image
from otatools.build.image_files import image_files
from otatools.build.xz import compress_xz
from tests.support.builds import (
    BLOCK,
    apk,
    build,
    manifest_of,
    noise,
    properties,
    prose,
    target_files,
    write_tree,
)
from tests.support.commands import needs, run
from tests.support.dex_programs import dex_program
from tests.support.elf_programs import elf_program
from tests.support.images import ext4_image
from tests.support.signing import flip
from tests.support.verity_images import avb_image, pre_avb_image
from updater.base.sizes import KIB
from updater.base.source import BytesSource
from updater.package.payload.manifest import OperationType
from updater.patch import liblz4
from updater.patch.bsdiff import make_bsdiff
from updater.patch.lz4diff import BSDIFF, apply_lz4diff
from updater.patch.lz4diff_maker import Lz4File, choose_encoder, make_lz4diff

TEXT = prose(120 * KIB)


def files(version):
    text = TEXT[:999] + b"edit" * version + TEXT[999:]
    return {
        "app/App.apk": apk(same=prose(9000, 1), text=text),
        "lib/libc.so": bytes(elf_program(b"EA64", version, 600).data),
        "etc/words": prose(60 * KIB, 2).replace(b"0 a", b"%d ab" % version),
    }


def ext4(folder, contents):
    return ext4_image(folder / "made", write_tree(folder / "tree", contents)).read_bytes()


def erofs(folder, contents, *options):
    tree = write_tree(folder / "tree", contents)
    run("mkfs.erofs", "-T0", *(options or ["-zlz4hc,9"]), folder / "made", tree)
    return (folder / "made").read_bytes()


def f2fs(folder, contents):
    tree = write_tree(folder / "tree", contents)
    with open(folder / "made", "wb") as image:
        image.truncate(128 * KIB * KIB)
    run("mkfs.f2fs", "-q", folder / "made")
    run("sload.f2fs", "-f", tree, folder / "made")
    return (folder / "made").read_bytes()


def incremental(key, folder, old, new, sdk=34, **fields):
    """Returns the manifest, once the package has been seen to give the new image."""
    before, after = (write_tree(folder / n, {"system.img": i}) for n, i in (("a", old), ("b", new)))
    known = {"source_properties": properties(1, sdk) if sdk else {}, "properties": properties(2)}
    package = build(key, after, before, "ab", **known, **fields)
    run("ota", "extract", package, "--source", before, "-o", folder / "out")
    assert (folder / "out/system.img").read_bytes() == new
    return manifest_of(package)


def kinds(manifest):
    return {OperationType(one.type).name for one in manifest.partitions[0].operations}


@needs("mke2fs")
@pytest.mark.parametrize(
    ("sdk", "minor", "used"),
    [
        (26, 3, {"SOURCE_BSDIFF"}),
        (28, 5, {"BROTLI_BSDIFF", "ZERO", "PUFFDIFF"}),
        (33, 9, {"BROTLI_BSDIFF", "ZERO", "PUFFDIFF", "ZUCCHINI"}),
        (None, 8, {"BROTLI_BSDIFF", "ZERO", "PUFFDIFF", "ZUCCHINI"}),
    ],
)
def test_each_release_gets_what_its_engine_has(release_key, tmp_path, sdk, minor, used):
    old, new = (ext4(tmp_path / str(n), files(n)) for n in (0, 1))
    manifest = incremental(release_key, tmp_path, old, new, sdk)
    assert manifest.minor_version == minor
    assert {kind for kind in kinds(manifest) if "REPLACE" not in kind} == {"SOURCE_COPY", *used}


@needs("mkfs.erofs")
@pytest.mark.parametrize("options", [["-zlz4hc,9"], ["-zlz4"], ["-zlz4hc,12", "-C16384"]])
def test_erofs_is_patched_inside_its_compression(release_key, tmp_path, options):
    old, new = (erofs(tmp_path / str(n), files(n), *options) for n in (0, 1))
    modern = incremental(release_key, tmp_path, old, new)
    older = incremental(release_key, tmp_path / "older", old, new, sdk=31)
    assert "LZ4DIFF_BSDIFF" in kinds(modern) - kinds(older)
    assert modern.signatures_offset < older.signatures_offset


@needs("mkfs.erofs")
def test_a_zip_that_erofs_compresses_is_opened_twice(release_key, tmp_path):
    def padded(version):
        return {"App.apk": files(version)["app/App.apk"] + TEXT * 5}

    old, new = (erofs(tmp_path / str(n), padded(n)) for n in (0, 1))
    assert "LZ4DIFF_PUFFDIFF" in kinds(incremental(release_key, tmp_path, old, new))


@needs("mkfs.erofs", "mke2fs")
@pytest.mark.parametrize(
    ("make", "kind", "name", "same", "other"),
    [
        (erofs, "LZ4DIFF_BSDIFF", "liblz4.so", "no version", "\0001.2.3\0"),
        (ext4, "ZUCCHINI", "zucchini_config.txt", "", "ZUCCHINI_MAJOR_VERSION=2"),
    ],
)
def test_a_source_with_another_library_does_without(
    release_key, tmp_path, make, kind, name, same, other
):
    old, new = (make(tmp_path / str(n), files(n)) for n in (0, 1))
    target = target_files(tmp_path, 2, {"IMAGES/system.img": new}, 34)
    for text in same, other:
        source = target_files(tmp_path, 1, {"IMAGES/system.img": old, f"META/{name}": text}, 34)
        used = kinds(manifest_of(build(release_key, target, source, "ab")))
        assert (kind in used) == (text == same)


@needs("mke2fs")
def test_a_renamed_program_is_found_by_its_type_and_size(release_key, tmp_path):
    old, new = (
        ext4(tmp_path / name, {name: bytes(dex_program(version, 400).data), "notes.dex": name})
        for version, name in enumerate(["old.dex", "renamed.dex"])
    )
    assert "ZUCCHINI" in kinds(incremental(release_key, tmp_path, old, new))


@needs("mkfs.erofs")
def test_a_large_compressed_file_goes_in_pieces(release_key, tmp_path, monkeypatch):
    monkeypatch.setattr(file_pieces, "PIECE_SIZE", 48 * KIB)
    monkeypatch.setattr(file_pieces, "_MARGIN", 16 * KIB)
    texts = [(b"edit" * n).join(prose(20 * KIB, seed) for seed in range(20)) for n in (0, 1)]
    old, new = (erofs(tmp_path / str(n), {"text": texts[n]}) for n in (0, 1))
    manifest = incremental(release_key, tmp_path, old, new)
    operations = manifest.partitions[0].operations
    assert sum(one.type == OperationType.LZ4DIFF_BSDIFF for one in operations) > 4
    assert manifest.signatures_offset < len(new) // 8


def test_a_block_that_the_device_would_compress_otherwise_gets_a_fix_up():
    library, size = liblz4.releases()[0], BLOCK

    def packed(text, odd_block=None):
        stored, sizes, at = b"", [], 0
        for number in range(8):
            block, taken = library.fill(text, at, len(text), size, 3 if number == odd_block else 9)
            stored, at = stored + block.rjust(size, b"\0"), at + taken
            sizes.append((size, taken))
        return Lz4File(stored, sizes, zeros_first=True)

    source, target = packed(TEXT), packed(b"edit" + TEXT, odd_block=3)
    assert choose_encoder(source, target, [library]) is library
    patch = make_lz4diff(source, target, library, BSDIFF, make_bsdiff(source.data, target.data))
    assert b"BSDF2" in patch
    assert apply_lz4diff(source.stored, patch) == target.stored


@needs("mkfs.erofs")
@pytest.mark.parametrize(
    "options",
    [
        ["-zlz4hc"],
        ["-zlz4", "-Elegacy-compress"],
        ["-zlz4hc", "-C32768"],
        ["-zlz4hc", "-C16384", "-Elegacy-compress"],
        ["-zlz4hc", "-Eztailpacking"],
        ["--chunksize=8192"],
        ["-Enoinline_data"],
    ],
)
def test_the_map_of_erofs_leads_to_each_file(tmp_path, options):
    raw = 3000 * ("-zlz4" not in options)  # the oldest layout pads what it does not compress
    contents = {f"f{n}": prose(n * 37_001, n) + noise(n * raw) for n in range(1, 9)}
    image = Image("image", BytesSource(erofs(tmp_path, contents, *options)))
    found = image_files(image)
    for name, wanted in contents.items():
        file = found[f"/{name}"]
        data = image.read(file.ranges)
        if file.clusters:
            data = Lz4File(data, file.clusters, file.zeros_first).data
        assert len(data) > len(wanted) - 3 * BLOCK  # but for a tail that lies with the inode
        assert data[: len(wanted)] == wanted[: len(data)]


@needs("mkfs.f2fs", "sload.f2fs")
def test_the_map_of_f2fs_leads_to_each_file(tmp_path):
    contents = {"d/large": noise(1100 * BLOCK), "small": TEXT}
    image = Image("image", BytesSource(f2fs(tmp_path, contents)))
    assert {p[1:]: image.read(f.ranges) for p, f in image_files(image).items()} == contents


@needs("mke2fs")
def test_a_program_with_holes_still_gets_zucchini(release_key, tmp_path):
    def padded(version):
        program = bytearray(files(version)["lib/libc.so"])
        table = int.from_bytes(program[40:48], "little")
        program[table:table] = bytes(3 * BLOCK)
        program[40:48] = (table + 3 * BLOCK).to_bytes(8, "little")
        return {"libc.so": bytes(program)}

    old, new = (ext4(tmp_path / str(n), padded(n)) for n in (0, 1))
    assert image_files(Image("new", BytesSource(new)))["/libc.so"].holes
    assert "ZUCCHINI" in kinds(incremental(release_key, tmp_path, old, new))


def test_a_boot_image_is_patched_inside_its_kernel_and_ramdisk(release_key, tmp_path):
    def boot(version):
        parts = files(version)["lib/libc.so"], gzip.compress(files(version)["etc/words"], mtime=0)
        return b"".join(part.ljust(32 * BLOCK, b"\0") for part in (b"ANDROID!", *parts))

    assert {"ZUCCHINI", "PUFFDIFF"} <= kinds(incremental(release_key, tmp_path, boot(0), boot(1)))


@needs("mke2fs")
def test_a_large_zip_goes_in_pieces_by_its_entries(release_key, tmp_path, monkeypatch):
    monkeypatch.setattr(file_pieces, "PIECE_SIZE", 64 * KIB)
    monkeypatch.setattr(file_pieces, "_MARGIN", 32 * KIB)

    def archive(version):
        with zipfile.ZipFile(stream := io.BytesIO(), "w") as zipped:
            zipped.writestr(zipfile.ZipInfo("lib.so"), files(version)["lib/libc.so"])
            for number in sorted(range(12), reverse=bool(version)):
                text = prose(80 * KIB, number) + b"more" * version
                zipped.writestr(zipfile.ZipInfo(f"e{number}"), text, zipfile.ZIP_DEFLATED)
        return {"big.apk": stream.getvalue()}

    old, new = (ext4(tmp_path / str(n), archive(n)) for n in (0, 1))
    manifest = incremental(release_key, tmp_path, old, new)
    puffed = [o for o in manifest.partitions[0].operations if o.type == OperationType.PUFFDIFF]
    assert len(puffed) > 1
    assert manifest.signatures_offset < len(archive(1)["big.apk"]) // 4


@pytest.mark.parametrize(
    ("protect", "fields", "has_tree", "has_fec"),
    [
        (avb_image, {}, True, True),
        (lambda data: avb_image(data, "sha1", roots=0), {}, True, False),
        (pre_avb_image, {}, True, True),
        (avb_image, {"disable_fec_computation": True}, True, False),
        (avb_image, {"disable_verity_computation": True}, False, False),
        (avb_image, {"sdk": 28}, False, False),
        (lambda data: flip(avb_image(data), -3 * BLOCK), {}, True, False),
        (lambda data: b"changed" + avb_image(data)[7:], {}, False, False),
    ],
)
def test_the_device_computes_what_it_can(release_key, tmp_path, protect, fields, has_tree, has_fec):
    old, new = (protect(noise(199 * BLOCK) + prose(BLOCK, n)) for n in (0, 1))
    [system] = incremental(release_key, tmp_path, old, new, **fields).partitions
    assert (system.HasField("hash_tree_extent"), system.HasField("fec_extent")) == (
        has_tree,
        has_fec,
    )
    extents = [system.hash_tree_extent, system.fec_extent]
    extents += [extent for one in system.operations for extent in one.dst_extents]
    assert sum(extent.num_blocks for extent in extents) == len(new) // BLOCK


@pytest.mark.parametrize(("name", "filter_id"), [(b"Ex64", 4), (b"EA64", None)])
def test_xz_has_a_branch_filter_only_where_a_device_does(name, filter_id):
    def call(at):
        distance = 64 * (at % 7) - at
        if name == b"Ex64":
            return b"\x48\x89\xc7\xe8" + (distance - 8).to_bytes(4, "little", signed=True)
        return b"\xe0\x03\x13\xaa" + (0x94000000 | distance // 4 & 0x3FFFFFF).to_bytes(4, "little")

    code = b"".join(map(call, range(0, 64 * KIB, 8)))
    filtered, plain = compress_xz(code, True), compress_xz(code, False)
    lzma2 = 0x21  # the first filter's number is the third byte of the block's header
    assert (filtered[14], plain[14]) == (filter_id or lzma2, lzma2)
    assert len(filtered) <= len(plain)
