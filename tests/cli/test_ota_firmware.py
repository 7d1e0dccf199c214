"""`ota extract` and `ota inspect` on archives, nested as vendors nest them."""

import gzip
import json
import struct
import zipfile
from pathlib import Path

import pytest

from otatools.contents.unpacking.members import MAX_DEPTH
from tests.support.block_otas import METADATA, ListWriter, incremental, noise
from tests.support.commands import needs, run
from tests.support.devices import BY_NAME, write_zip
from tests.support.firmware import (
    extract,
    images,
    odin,
    piped,
    sparse,
    sparse_pieces,
    super_image,
    tarred,
    tree,
    zipped,
)
from tests.support.payloads import Part, Payload, full
from tests.support.signing import flip
from tests.support.web import WebServer

pytestmark = [
    pytest.mark.usefixtures("in_scratch"),
    needs("img2simg", "simg2simg", "zip", "tar", "zstd", "lz4", "xz", "brotli", "bzip2"),
]

BOOT, SYSTEM, MODEM = b"ANDROID!" + noise(3), noise(40, 1), noise(2, 2)
EXT4 = (bytes(1080) + b"\x53\xef").ljust(4096, b"\0") + noise(40, 3)
SUPER = super_image({"system": SYSTEM})
ALL = {"boot": BOOT, "system": SYSTEM, "modem": MODEM}
LIST = "4\n40\n0\n0\nnew 2,0,40\n"


def save(name, data):
    return tree(".", {name: data}) / name


def pixel():
    inner = {
        "android-info.txt": "require board=x\n",
        "boot.img": BOOT,
        "system.img": sparse(SYSTEM),
    }
    files = {"x/flash-all.sh": "fastboot flash boot boot.img\n", "x/modem.img": MODEM}
    return "x-factory.zip", zipped(files | {"x/image-x.zip": zipped(inner)})


def xiaomi():
    script = (
        "fastboot $* flash modem_ab `dirname $0`/images/NON-HLOS.bin\nif [ $? -ne 0 ]; then :; fi\n"
    )
    files = {"boot.img": BOOT, "NON-HLOS.bin": MODEM, "super.img": sparse(SUPER)}
    files = {f"x_images/images/{name}": data for name, data in files.items()}
    return "x_images.tgz", tarred(files | {"x_images/flash_all.sh": script}, "-z")


def samsung():
    ap, cp = {"boot.img": BOOT, "super.img": sparse(SUPER)}, {"modem.bin": MODEM}
    return "SM.zip", zipped({"AP.tar.md5": odin("AP.tar", ap), "CP.tar.md5": odin("CP.tar", cp)})


def motorola():
    files = {
        f"super.img_sparsechunk.{n}": one for n, one in enumerate(sparse_pieces(SUPER, 60_000))
    }
    xml = (
        '<flashing><step filename="NON-HLOS.bin" operation="flash" partition="modem_a"/></flashing>'
    )
    return "XT.xml.zip", zipped(
        files | {"boot.img": BOOT, "NON-HLOS.bin": MODEM, "flashfile.xml": xml}
    )


def mediatek():
    scatter = "- partition_index: SYS1\r\n  partition_name: modem\r\n  file_name: md1.dat\r\n"
    files = {"boot-sign.img": b"BFBF".ljust(0x4040, b"\0") + BOOT, "md1.dat": MODEM}
    files |= {"MT6765_Android_scatter.txt": scatter, "super.img": sparse(SUPER)}
    return "mtk.tar.xz", tarred(files, "-J")


def rom_in_a_folder_in_a_zip():
    script = f'package_extract_file("fw/m.mbn", "{BY_NAME}modem");'
    files = {"system.transfer.list": LIST, "system.new.dat.br": piped(SYSTEM, "brotli", "-1")}
    files |= {
        "boot.img": BOOT,
        "fw/m.mbn": MODEM,
        "META-INF/com/google/android/updater-script": script,
    }
    inner = zipped({f"rom/{name}": data for name, data in files.items()})
    return "outer.zip", zipped({"readme.txt": "hello", "rom.zip": inner}, "-n", ".none")


def ota_in_a_tar():
    payload = Payload(None, *(full(name, data) for name, data in ALL.items()))
    return "ota.tar.zst", tarred({"payload.bin": payload.data}, "--zstd")


def split_zip_of_bzip2():
    whole = zipped({f"{name}.img": data for name, data in ALL.items()}, "-Z", "bzip2")
    save("fw.zip.001", whole[:5000])
    return "fw.zip.002", whole[5000:]


SHAPES = (
    pixel,
    xiaomi,
    samsung,
    motorola,
    mediatek,
    rom_in_a_folder_in_a_zip,
    ota_in_a_tar,
    split_zip_of_bzip2,
)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_download_gives_all_that_inspect_lists_or_just_one(shape):
    path = save(*shape())
    report = extract(path, "-o", "all")
    assert images("all") == ALL
    listed = json.loads(run("ota", "inspect", path, "--json").stdout)
    assert {one["name"]: one["size"] for one in listed["partitions"]} == {
        name: len(data) for name, data in ALL.items()
    }
    assert listed["left_out"] == report["left_out"]
    assert not report["why"].keys() & ALL.keys()
    assert extract(path, "-p", "boot_a,system")["made"] == {"boot": BOOT, "system": SYSTEM}


@pytest.mark.parametrize(
    ("suffix", "command"),
    [
        *((".xz", "xz"), (".gz", "gzip"), (".zst", "zstd"), (".bz2", "bzip2"), (".lz4", "lz4 -l")),
        *((".lzma", "xz -F lzma"), (".br", "xz"), ("", "lz4"), ("", "brotli -1"), (".br", "cat")),
    ],
)
def test_new_data_is_decoded_by_its_content(suffix, command):
    files = {
        "system.transfer.list": LIST,
        f"system.new.dat{suffix}": piped(SYSTEM, *command.split()),
    }
    script = (
        f'block_image_update("{BY_NAME}system", package_extract_file("system.transfer.list"), '
        '"system.new.dat", "system.patch.dat");'
    )
    assert extract(write_zip("rom.zip", script, files))["made"] == {"system": SYSTEM}


def test_plain_new_data_may_start_with_a_gzip_file():
    data = gzip.compress(b"a file of the system").ljust(4096, b"\0") + SYSTEM
    tree("rom", {"system.transfer.list": LIST, "system.new.dat": data})
    assert extract("rom/system.new.dat")["made"] == {"system": data[:-4096]}


def test_compressed_new_data_in_pieces():
    packed = piped(SYSTEM, "brotli", "-1")
    files = {f"system.new.dat.br.{n}": packed[n * 14000 :][:14000] for n in range(12)}
    tree("rom", files | {"system.transfer.list": LIST})
    assert extract("rom")["made"] == {"system": SYSTEM}
    Path("rom/system.new.dat.br.10").unlink()
    assert "piece 10" in extract("rom", status=1)["error"]


def test_vendor_images_and_variants_are_written_and_encrypted_ones_named():
    script = (
        'msm.boot_update(package_extract_file("fw/blob"), "main");'
        f'if getprop("region") == "in" then package_extract_file("in/modem.img", "{BY_NAME}modem")'
        f' else package_extract_file("eu/modem.img", "{BY_NAME}modem") endif;'
        'package_extract_dir("mods/beats", "/system/etc"); package_extract_dir(a, "/system/etc");'
    )
    files = {
        "fw/blob": b"blob",
        "in/modem.img": b"in",
        "eu/modem.img": b"eu",
        "RADIO/tz.mbn": b"tz",
    }
    for region in "0001", "0100":
        writer = ListWriter(noise(1)).new([0], noise(1, int(region)))
        files |= {
            f"my.{region}.transfer.list": writer.text,
            f"my.{region}.new.dat": writer.new_data,
        }
    secret = b"OPPOENCRYPT!" + noise(1)
    files |= {"boot.img": secret, "odm.transfer.list": LIST, "odm.new.dat.br": secret}
    files |= {"file_contexts.bin": b"labels", "mods/beats/eq.bin": b"installed as a file"}
    files |= {"more.7z": b"7z\xbc\xaf\x27\x1c..", "system/etc/wifi.bin": b"no image"}
    files |= {"mods/beats/su.img.gz": gzip.compress(b"su")}
    report = extract(write_zip("rom.zip", script, files))
    assert report["made"] == {
        "su": b"su",
        "modem": b"in",
        "modem-eu": b"eu",
        "blob": b"blob",
        "tz": b"tz",
        "my": noise(1, 1),
        "my.0100": noise(1, 100),
    }
    assert report["why"].keys() == {"boot", "odm", "more.7z"}
    assert "encrypted" in report["why"]["odm"]
    assert "7-Zip" in run("ota", "inspect", "rom.zip").text
    assert extract("rom.zip", "-p", "eu/modem.img,tz.mbn")["made"] == {
        "modem-eu": b"eu",
        "tz": b"tz",
    }
    assert "encrypted" in extract("rom.zip", "-p", "boot", status=1)["error"]


def test_what_a_flash_table_names_is_written_or_said_to_be_absent():
    row = '<program filename="{}" label="{}"/>'.format
    rows = row("tz.mbn", "tz"), row("tz.mbn", "tzbak"), row("NON-HLOS.bin", "modem")
    files = {"rawprogram0.xml": "".join(rows), "tz.mbn": MODEM, "zeros.bin": bytes(512)}
    tree("edl", files | {"rawprogram0_WIPE_PARTITIONS.xml": row("zeros.bin", "modem")})
    report = extract("edl")
    assert report["made"] == {"tz": MODEM, "zeros": bytes(512)}
    assert report["why"] == {"modem": "a flash table names it, and it is not there"}
    assert extract("edl", "-p", "tzbak")["made"] == {"tz": MODEM}
    assert "needs a name" in run("ota", "extract", "edl", "-p", "", status=2).text


def test_a_git_lfs_pointer_is_no_image():
    names = "boot.img", "super.img_sparsechunk.0", "super.img_sparsechunk.1", "vbmeta.img.lz4"
    files = dict.fromkeys(names, "version https://git-lfs.github.com/spec/v1\nsize 9\n")
    report = extract(save("main.zip", zipped(files | {"modem.img": MODEM})), status=1)
    assert report["made"] == {"modem": MODEM}
    assert ["git lfs pull" in why for why in report["why"].values()] == [True] * 3


def test_an_entry_with_a_password_is_named_and_the_others_written():
    tree(".", {"boot.img": BOOT, "modem.img": MODEM})
    run("zip", "-q", "fw.zip", "boot.img")
    run("zip", "-q", "-P", "secret", "fw.zip", "modem.img")
    done = run("ota", "extract", "fw.zip")
    assert "left out: modem.img: it is encrypted with a password" in done.text
    assert images("fw-images") == {"boot": BOOT}


def test_a_lone_image_is_expanded_and_a_ramdisk_is_not():
    header = struct.pack("<24sI", b"MOTO\x13\x57\x9b\0MOT_PIV_FULL256", 8192).ljust(8192, b"\0")
    assert extract(save("system.img", sparse(header + EXT4)))["made"] == {"system": EXT4}
    assert extract(save("gsi.img.xz", piped(EXT4, "xz")))["made"] == {"gsi": EXT4}
    assert "no data" in extract(save("super_empty.img", SUPER[4096:]), status=1)["error"]
    ramdisk = gzip.compress(b"070701")
    assert extract(tree("out", {"ramdisk.img": ramdisk}))["made"] == {"ramdisk": ramdisk}


def test_incrementals_chain_from_the_packages_themselves():
    second, third = noise(40, 5), noise(40, 6)
    Payload(None, full("system", SYSTEM), full("modem", MODEM)).save(Path("1.bin"))
    for name, old, new in (
        ("2.bin", SYSTEM, second),
        ("3.bin", SYSTEM[:4096] + second[4096:], third),
    ):
        part = Part("system", old[:4096] + new[4096:], old)
        part.add("SOURCE_COPY", [(0, 1)], [(0, 1)]).add("REPLACE", [(1, 39)])
        Payload(None, part, full("boot", name.encode())).save(Path(name))
    wanted = {"system": SYSTEM[:4096] + third[4096:], "boot": b"3.bin", "modem": MODEM}
    assert extract("3.bin", "-s", "1.bin", "-s", "2.bin")["made"] == wanted
    assert "itself incremental" in extract("3.bin", "-s", "2.bin", status=1)["error"]
    alone = extract("3.bin", status=1)
    assert (alone["made"], alone["why"]) == ({"boot": b"3.bin"}, {"system": "it needs --source"})


def test_a_factory_image_is_a_source():
    writer = incremental(SYSTEM)
    write_zip("a.zip", writer.update(), writer.entries() | METADATA)
    assert extract("a.zip", "-s", save(*samsung()))["made"] == ALL | {"system": writer.image}


@pytest.mark.parametrize("pack", [lambda files: zipped({"a/in.zip": zipped(files)}), tarred])
def test_a_url_gets_the_headers_and_only_what_is_picked_is_fetched(pack):
    files = {"system.img": noise(2000), "boot.img": BOOT, "vendor.img": noise(2000, 1)}
    with WebServer(pack(files)) as server:
        options = "--header", "referer: https://example.com/", "--user-agent", "Dalvik/2.1"
        assert extract(server.url, "-p", "boot", *options)["made"] == {"boot": BOOT}
    assert server.sent_size < 2000 * 4096 // 4
    sent = {(one["Referer"], *one.get_all("User-Agent")) for one in server.requests}
    assert sent == {("https://example.com/", "Dalvik/2.1")}
    assert "hush" not in run("ota", "inspect", server.url, "-H", "hush", status=2).text


def test_a_tar_is_not_decoded_past_what_is_picked():
    whole = tarred({"boot.img": BOOT, "super.img": noise(1) * 12_000}, "-z")
    report = extract(save("cut.tgz", whole[:-1000]), "-p", "boot")
    assert report["made"] == {"boot": BOOT}
    assert "checksum was not checked" in report["notes"][0]
    assert "corrupt" in extract("cut.tgz", status=1)["error"]


DAMAGED = {
    "a.tar.md5": (lambda: flip(odin("a.tar", {"a.img": BOOT, "b.img": MODEM}), -200), "MD5"),
    "a.zip": (lambda: flip(zipped({"super.img": SUPER}, "-0"), (1 << 20) + 999), "CRC"),
    "b.zip": (lambda: flip(zipped({"boot.img": SYSTEM + bytes(9999)}), 9999), "CRC"),
    "a.tgz": (lambda: flip(tarred({"a.img": SYSTEM, "b.img": MODEM}, "-z"), 9999), "corrupt"),
    "a.tar": (lambda: tarred({"a.img": MODEM, "b.img": MODEM})[: 512 + len(MODEM)], "whole tar"),
    "boot.img.zst": (lambda: piped(BOOT, "zstd")[:-2], "ends early"),
    "a.img.zst": (lambda: piped(BOOT, "zstd") + flip(piped(BOOT, "zstd"), 0), "frame starts"),
    "boot.img.lz4": (lambda: piped(BOOT, "lz4")[:-2], "ends early"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_in_any_layer_leaves_no_image(name):
    make, cause = DAMAGED[name]
    assert cause in extract(save(name, make()), "-o", "out", status=1)["error"]
    assert not images("out")


def test_names_and_links_never_leave_the_output_folder():
    with zipfile.ZipFile("a.zip", "w") as archive:
        for name in "../../up.img", "/abs/root.img", "win\\..\\x y.img", ".hidden.img":
            archive.writestr(name, b"1")
    extract("a.zip", "-o", "deep/out")
    assert {path.name for path in Path("deep").rglob("*")} == {
        *("out", "up.img", "root.img", "x_y.img", "hidden.img")
    }
    tree("links", {"boot.img": BOOT}).joinpath("secret.img").symlink_to(Path("a.zip").resolve())
    Path("links/recovery.img").hardlink_to("links/boot.img")
    with open("links/holes.img", "wb") as file:
        file.seek(1 << 20)
        file.write(MODEM)
    run("tar", "-cSf", "a.tar", "links")
    report = extract("a.tar")
    assert report["made"] == {"boot": BOOT, "recovery": BOOT, "holes": bytes(1 << 20) + MODEM}
    assert "links to" in report["why"]["secret"]
    assert "only read" in extract("links", "-o", "links", status=1)["error"]


def test_nesting_and_expansion_have_limits():
    data = BOOT
    for _ in range(MAX_DEPTH + 1):
        data = gzip.compress(data)
    assert f"limit of {MAX_DEPTH}" in extract(save("boot.gz", data), status=1)["error"]
    header = struct.pack("<I4H4I", 0xED26FF3A, 1, 0, 28, 12, 4096, 1 << 28, 1, 0)
    fill = struct.pack("<2H2I4s", 0xCAC2, 0, 1 << 28, 16, b"fill")
    assert "limit of 64 GiB" in extract(save("a.img", header + fill), status=1)["error"]


@pytest.mark.parametrize(
    ("name", "head", "kind"),
    [
        ("a.ozip", b"OPPOENCRYPT!", "encrypted ozip"),
        ("a.zip", b"7z\xbc\xaf\x27\x1c", "7-Zip"),
        ("a.zip", "BP_R1.0.0".encode("utf-16-le"), "Unisoc PAC"),
    ],
)
def test_every_command_names_a_kind_that_it_cannot_take(name, head, kind, release_key):
    save(name, head + noise(1))
    for words in (
        *(["ota", "extract"], ["ota", "inspect"], ["edify", "check"], ["edify", "run"]),
        *(["ota", "verify", "-k", release_key], ["ota", "sign", "-k", release_key, "-o", "b.zip"]),
    ):
        assert kind in run(*words, name, status=1).text, words


def test_an_add_on_beside_firmware_does_not_make_it_file_based():
    add_on = write_zip("add-on.zip", 'package_extract_dir(system, "/system");', {"system/a": b""})
    files = {"boot.img": BOOT, "add-on.zip": Path(add_on).read_bytes(), "tz.img.gpg": noise(1)}
    report = extract(tree("firmware", files))
    assert (report["made"], list(report["why"])) == ({"boot": BOOT}, ["tz.img.gpg"])
