"""`ota extract` on super images, in every form that they are shipped in."""

import struct
from pathlib import Path

import pytest

from tests.support.block_otas import METADATA, incremental, noise
from tests.support.builds import sparse_image
from tests.support.commands import needs, run
from tests.support.devices import BY_NAME, write_zip
from tests.support.firmware import (
    MIB,
    extract,
    images,
    piped,
    sparse,
    sparse_pieces,
    super_image,
    super_table,
    tree,
    zipped,
)

pytestmark = [
    pytest.mark.usefixtures("in_scratch"),
    needs("img2simg", "simg2simg", "zip", "zstd", "lz4"),
]

SYSTEM = noise(200) + bytes(40 * 4096) + b"fill" * 8192 + noise(60, 1)
LOGICAL = {"system": SYSTEM, "vendor": noise(100, 2)}
RAW = super_image({"system_a": SYSTEM, "system_b": b"", "vendor_a": LOGICAL["vendor"]})


def pieces(pattern, start=0):
    return {pattern.format(n): one for n, one in enumerate(sparse_pieces(RAW, 150_000), start)}


def piece(raw, start, end):
    """A sparse image that holds one range, and skips the rest."""
    return sparse_image(start // 4096, raw[start:end], (len(raw) - end) // 4096)


def cut(data, pattern, size=MIB):
    return {pattern.format(at // size): data[at : at + size] for at in range(0, len(data), size)}


def test_the_partitions_are_those_that_lpunpack_gives():
    tree(".", {"super.img": RAW, "theirs/.keep": ""})
    run("lpunpack", "super.img", "-o", "theirs")
    report, theirs = extract("super.img"), images("theirs")
    assert report["made"] == {"system": theirs["system_a"], "vendor": theirs["vendor_a"]} == LOGICAL
    assert report["images"][0]["path"] == "super-images/system.img"
    assert report["why"]["system_b"] == "it is empty"


FORMS = {
    "sparse": lambda: {"super.img": sparse(RAW)},
    "zstd": lambda: {"super.img.zst": piped(RAW, "zstd")},
    "sparse in lz4, unnamed": lambda: {"dump.img": piped(sparse(RAW), "lz4")},
    "Xiaomi": lambda: pieces("super.img.{}"),
    "Motorola": lambda: pieces("super.img_sparsechunk.{}"),
    "old Motorola": lambda: pieces("super.img_sparsechunk{}", 1),
    "Oppo": lambda: pieces("super.{0}.0a1b2c3d.img"),
    "each compressed": lambda: {n: piped(d, "zstd") for n, d in pieces("super.img.{}.zst").items()},
    "raw, cut": lambda: cut(RAW, "super.img.{:03}"),
    "sparse, cut": lambda: cut(sparse(RAW), "super.img.{}", 500_001),
    "zstd, cut": lambda: cut(piped(RAW, "zstd"), "super.img.zst.{}", 500_001),
    "cut, then sparse": lambda: {n: sparse(d) for n, d in cut(RAW, "super.img.{}").items()},
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_partitions_by_itself_and_in_a_zip(form):
    files = FORMS[form]()
    assert extract(tree("loose", files) / max(files))["made"] == LOGICAL
    tree(".", {"rom.zip": zipped({f"images/{name}": data for name, data in files.items()})})
    assert extract("rom.zip")["made"] == LOGICAL


def test_a_partition_is_picked_with_or_without_its_slot_and_super_is_on_request():
    tree(
        ".",
        {"super.img": sparse(super_image({"a_a": noise(1), "a_b": noise(1, 1), "b_a": SYSTEM}))},
    )
    assert extract("super.img", "-p", "a")["made"] == {"a_a": noise(1), "a_b": noise(1, 1)}
    assert extract("super.img", "-p", "a_b,b_a.img")["made"] == {"a_b": noise(1, 1), "b": SYSTEM}
    tree(".", {"super.img": sparse(RAW)})
    assert extract("super.img", "-p", "super")["made"] == {"super": RAW}
    assert "it is empty" in extract("super.img", "-p", "system_b", status=1)["error"]


@pytest.mark.parametrize("lost", [0, 3, -1])
def test_a_missing_piece_is_never_taken_for_zeros(lost):
    files = pieces("super.img.{}")
    del files[list(files)[lost]]
    report = extract(tree("rom", files), status=1)
    assert "missing" in report["error"]
    assert report["made"].items() <= LOGICAL.items()


@pytest.mark.parametrize("lost", [2, 7, 8])
def test_a_middle_piece_is_missed_where_no_number_tells(lost):
    parts = sparse_pieces(RAW, 150_000)
    del parts[lost]
    tree(".", {"super.img": b"".join(parts)})
    tree("renumbered", {f"super.img.{number}": one for number, one in enumerate(parts)})
    for location in "super.img", "renumbered":
        report = extract(location, status=1)
        assert "no piece holds bytes" in report["error"]
        assert report["made"].items() < LOGICAL.items()
    assert "one is missing, unless" in extract("super.img", "-p", "super")["notes"][0]


def test_a_short_run_that_is_skipped_between_two_pieces_is_no_missing_piece():
    raw = noise(20) + bytes(4096) + noise(20, 1)
    tree(".", {"odm.img": piece(raw, 0, 20 * 4096) + piece(raw, 21 * 4096, len(raw))})
    report = extract("odm.img")
    assert (report["made"], report["notes"]) == ({"odm": raw}, [])


def test_a_raw_super_that_is_too_short_is_doubted():
    tree(".", {"super.img": RAW[: 2 * MIB] + RAW[2 * MIB + 4096 :]})
    assert "left out of its middle" in extract("super.img")["notes"][0]


def test_a_script_tells_of_a_missing_piece():
    files = pieces("images/super.img.{}")
    script = "".join(f'package_unsparse_file("{name}", "{BY_NAME}super");' for name in files)
    assert extract(write_zip("whole.zip", script, files))["made"] == LOGICAL
    name, _ = files.popitem()
    assert name in extract(write_zip("rom.zip", script, files), status=1)["error"]


@pytest.mark.parametrize("form", ["sparse", "zstd", "raw"])
def test_a_download_that_was_cut_off_gives_no_short_image(form):
    [(name, data)] = (
        FORMS[form]() if form in FORMS else {"super.img": RAW[: -MIB - MIB // 2]}
    ).items()
    report = extract(tree(".", {name: data[:-300_000]}) / name, status=1)
    assert "cut off" in report["error"] or "ends early" in report["error"]
    assert images("super-images").items() < LOGICAL.items()


def test_scattered_extents_on_two_disks_and_names_that_are_no_paths():
    first, second, third = noise(2), noise(3, 1), noise(1, 2)
    extents = [(0, 2 * MIB, len(first)), (1, MIB, len(second)), (0, MIB, len(third))]
    table = super_table({"../up": extents}, {"system": 3 * MIB, "vendor": 2 * MIB})
    disk = b"".join(part.ljust(MIB, b"\0") for part in (table, third, first))
    tree("fit", {"super_system.img": sparse(disk)})
    assert "super_vendor.img" in extract("fit", status=1)["error"]
    tree("fit", {"super_vendor.img": sparse(bytes(MIB) + second.ljust(MIB, b"\0"))})
    assert extract("fit")["made"]["_up"] == first + second + third


def test_qualcomm_s_pieces_go_where_rawprogram_puts_them():
    spans = {
        "super_1.img": (0, 300_000),
        "super_2.img": (MIB, 3 * MIB),
        "super_10.img": (3 * MIB, 3 * MIB + 409600),
    }
    row = '<program SECTOR_SIZE_IN_BYTES="4096" filename="{}" label="{}" start_sector="{}"/>'.format
    rows = [row(name, "super", 77 + start // 4096) for name, (start, _) in spans.items()]
    files = {name: RAW[start:end] for name, (start, end) in spans.items()}
    xml = "\r\n".join([*rows, row("NON-HLOS.bin", "modem_a", 6)])
    tree("edl", files | {"rawprogram_unsparse0.xml": xml, "NON-HLOS.bin": b"modem"})
    assert extract("edl")["made"] == LOGICAL | {"modem": b"modem"}
    Path("edl/super_2.img").unlink()
    assert "super_2.img" in extract("edl", status=1)["error"]


def test_oppo_s_regions_are_kept_apart():
    other = super_image(
        {"system_a": SYSTEM, "system_b": b"", "vendor_a": noise(100, 2)[:-4] + b"eu.."}
    )
    (shared, ours), (_, theirs) = (sparse_pieces(one, 1_300_000) for one in (RAW, other))
    names = "super.0.aaaaaaaa.img", "super.1.cccccccc.img", "super.1.bbbbbbbb.img"
    table = "nv_id,nv_text,super_0_path,super_1_path\n0001,IN,{0},{1}\n0100,EU,{0},{2}\n"
    files = dict(zip(names, (shared, ours, theirs), strict=True))
    report = extract(tree("ofp", files | {"super_map.csv": table.format(*names)}))
    assert report["made"] == LOGICAL
    assert "another region" in report["why"]["super-0100"]
    assert extract("ofp", "-p", "super-0100")["made"] == {"super-0100": other}


@pytest.mark.parametrize("form", ["sparse", "zstd", "Motorola"])
def test_a_super_is_a_source(form):
    writer = incremental(SYSTEM)
    write_zip("a.zip", writer.update(), writer.entries() | METADATA)
    files = FORMS[form]()
    report = extract("a.zip", "--source", tree("old", files) / min(files))
    assert report["made"] == LOGICAL | {"system": writer.image}


def test_ten_gibibytes_in_half_a_million_chunks_take_little_memory():
    count, start = (
        1 << 19,
        super_table({"system": [(0, MIB, 10 << 30)]}, {"super": (10 << 30) + MIB}),
    )
    header = struct.pack("<I4H4I", 0xED26FF3A, 1, 0, 28, 12, 4096, 256 + 5 * count, count + 1, 0)
    table = struct.pack("<2H2I", 0xCAC1, 0, 256, 12 + MIB) + start.ljust(MIB, b"\0")
    zeros, last = (struct.pack("<2H2I4s", 0xCAC2, 0, 5, 16, word) for word in (bytes(4), b"last"))
    tree(".", {"super.img": header + table + zeros * (count - 1) + last})
    peak = "import resource as r, subprocess as s, sys; s.run(sys.argv[1:], check=True); "
    peak += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    said = run("python", "-c", peak, "ota", "extract", "super.img", "-o", "out").stdout
    assert int(said.split()[-1]) < 100 * 1024
    with open("out/system.img", "rb") as image:
        image.seek((10 << 30) - 5 * 4096 - 4)
        assert image.read() == bytes(4) + b"last" * 5 * 1024


def test_a_piece_that_passes_for_the_whole_super_is_doubted():
    tree(".", {"super.img": sparse_pieces(RAW, 150_000)[0]})
    assert "vendor.img is all zeros" in extract("super.img")["notes"][0]


@pytest.mark.parametrize("order", ["in order", "as a shell sorts them", "cut, then sparse"])
def test_pieces_that_cat_joined_are_still_pieces(order):
    files = FORMS[order if order in FORMS else "Xiaomi"]()
    names = sorted(files) if order == "as a shell sorts them" else list(files)
    assert (names != list(files)) == (order == "as a shell sorts them")
    tree(".", {"super.img": b"".join(map(files.get, names))})
    assert extract("super.img")["made"] == LOGICAL


def test_joined_pieces_are_never_taken_for_the_first_alone(phone):
    parts = list(FORMS["Xiaomi"]().values())
    joined = b"".join(parts)
    tree(".", {"super.img": joined, "super.img.zst": piped(joined, "zstd")})
    assert "joined as by `cat`" in extract("super.img.zst", status=1)["error"]
    assert "joined as by `cat`" in phone("push", "super.img", BY_NAME + "system", status=1).text
    tree(".", {"super.img": b"".join(parts[:-1])})
    assert "missing" in extract("super.img", status=1)["error"]


@pytest.mark.parametrize(
    "maker",
    [
        pytest.param(
            "mke2fs -q -t ext4 -b 4096 -O ^has_journal -d files raw", marks=needs("mke2fs")
        ),
        pytest.param("mkfs.f2fs -q raw && sload.f2fs -f files raw", marks=needs("sload.f2fs")),
    ],
)
def test_a_file_system_tells_whether_it_needs_a_piece(maker):
    tree("files", {"etc/big": noise(300)})
    run("sh", "-c", f"truncate -s 64M raw && {maker}", status=None)
    raw = Path("raw").read_bytes()

    def holding(*ranges):
        return (
            tree(".", {"system.img": b"".join(piece(raw, *one) for one in ranges)}) / "system.img"
        )

    big, used = raw.index(noise(300)[-4096:]), -(-len(raw.rstrip(b"\0")) // 4096) * 4096
    near = big - 4096
    for last in [], [(big + 4096, used + 4096)]:
        report = extract(holding((0, near), (near, big), *last), status=1)
        assert ("is missing, and with it /etc/big" in report["error"], report["made"]) == (True, {})
    assert extract(holding((0, big), (big, used)))["made"] == {"system": raw}


@pytest.mark.parametrize("slot", "ab")
def test_the_slot_of_a_source_is_the_one_that_the_package_starts_from(slot):
    writer, other = incremental(SYSTEM), noise(len(SYSTEM) // 4096, 7)
    write_zip("a.zip", writer.update(), writer.entries() | METADATA)
    both = {"system_a": other, "system_b": other}
    tree(".", {"super.img": super_image(both | {f"system_{slot}": SYSTEM})})
    report = extract("a.zip", "--source", "super.img")
    assert report["made"] == {"system": writer.image}
    assert f"made from system_{slot}" in report["notes"][-1]
    tree(".", {"super.img": super_image(both)})
    assert "neither slot" in extract("a.zip", "--source", "super.img", status=1)["error"]
