import io
import zipfile

import pytest

from otatools.phones.reading import STOCK_PHONES, read_phone
from otatools.trial.prepare import TrialRequest, init_device
from updater.base.textfile import parse_properties
from updater.device.base import BY_NAME
from updater.device.transfer import contents
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.spec import DeviceSpec
from updater.errors import DeviceError
from updater.images.boot_image import BootImage, decompress_part
from updater.images.cpio import read_cpio
from updater.releases import RecoveryBuild, RecoveryKind

MINE = """format = 1
base = "android9"
description = "Mine"
[properties]
ro.product.device = "bacon"
ro.build.version.sdk = 25
[partitions]
vendor = false
boot = { size = "8M", from = "boot.img", nodes = "/dev/block/mmcblk0p7" }
efs = { size = "1M", mount = "/efs" }
[files]
"/efs/imei" = { text = "1", mode = 0o600, owner = "1001:1001" }
"/system/etc/hosts" = false
"""


def made(folder, name, **spec):
    request = TrialRequest(DeviceSpec(**spec), phone=read_phone(str(name)))
    init_device(folder / "device", None, request)
    return VirtualDevice.open(folder / "device", durable=False)


def read(device, path):
    with contents(device, path) as (_, _, chunks):
        return b"".join(chunks)


def boot_image(device, name):
    with device.open_partition(name) as partition:
        return BootImage.read(partition)


@pytest.mark.parametrize(
    ("name", "sdk", "suffix", "header", "ramdisk_in"),
    [
        ("android4", "19", "", 0, "boot"),
        ("android9", "28", "", 0, "boot"),
        ("android10", "29", "_a", 2, "boot_a"),
        ("android14", "34", "_a", 4, "init_boot_a"),
    ],
)
def test_a_stock_phone(tmp_path, name, sdk, suffix, header, ramdisk_in):
    with made(tmp_path, name) as device:
        stated = parse_properties(read(device, "/system/build.prop"))
        assert stated["ro.build.version.sdk"] == sdk
        assert stated.items() <= device.properties().items()
        assert not any(key.startswith("ro.boot.") for key in stated)
        assert device.slot_suffix == suffix
        framework = io.BytesIO(read(device, "/system/framework/framework-res.apk"))
        assert zipfile.ZipFile(framework).read("AndroidManifest.xml")
        boot = boot_image(device, "boot" + suffix)
        assert (boot.header_version, b"Linux version" in boot.kernel) == (header, True)
        assert bool(boot.ramdisk) == ramdisk_in.startswith("boot")
        ramdisk = read_cpio(decompress_part(boot_image(device, ramdisk_in).ramdisk))
        assert "init" in {entry.name for entry in ramdisk}
        vendor = device.files.info(device.fstab.locate("/system/vendor"))
        assert vendor.link == (None if name == "android4" else "/vendor")


@pytest.mark.parametrize(("kind", "point"), [("twrp", "/system_root"), ("lineage", "/mnt/system")])
def test_the_recovery_decides_where_the_root_is_mounted(tmp_path, kind, point):
    with made(tmp_path, "android10", recovery=RecoveryBuild(kind=RecoveryKind(kind))) as device:
        assert read(device, f"{point}/system/build.prop") == read(device, "/system/build.prop")
        assert device.files.info(f"{point}/product").link == "/system/product"
        assert device.files.exists(f"{point}/init.environ.rc")


def test_properties_follow_the_ones_that_are_given(tmp_path):
    given = {"ro.build.version.release": "13", "ro.product.cpu.abi": "x86_64"}
    with made(tmp_path, "android14", properties=given) as device:
        found = device.properties()
    assert (found["ro.build.version.sdk"], found["ro.bionic.arch"]) == ("33", "x86_64")
    assert found["ro.product.cpu.abilist"] == "x86_64,x86"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_users_phone_changes_its_base(tmp_path, encoding):
    (tmp_path / "mine.toml").write_bytes(MINE.replace("\n", "\r\n").encode(encoding))
    (tmp_path / "boot.img").write_bytes(b"my boot")
    with made(tmp_path, tmp_path / "mine.toml") as device:
        found = device.properties()
        assert (found["ro.build.product"], found["ro.build.version.release"]) == ("bacon", "7.1")
        assert read(device, "/dev/block/mmcblk0p7").startswith(b"my boot")
        assert read(device, "/efs/imei") == b"1"
        assert (device.files.info("/efs/imei").uid, "vendor" in device.partitions()) == (
            1001,
            False,
        )
        assert read(device, "/system/vendor/etc/audio_effects.xml")
        assert not device.files.exists("/system/etc/hosts")
        assert read(device, BY_NAME + "modem").startswith(b"stock")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("base = 'android9'", "`format = 1`"),
        ("format = 1\ndescription = 'Café'", "line 2 of p.toml is not UTF-8"),
        ("format = 2", "upgrade edify-recovery"),
        ("format = 1\n[", "is not TOML"),
        ("format = 1\nbase = 'p.toml'", "circle"),
        ("format = 1\nbase = 'android8'", ", ".join(STOCK_PHONES)),
        ("format = 1\n[partition]", "did you mean partitions"),
        ("format = 1\nab = 'yes'", "ab must be true or false"),
        ("format = 1\nrecovery = 'cwm'", "one of twrp"),
        ("format = 1\n[partitions]\nboot = { image = 'boot' }", "the size of boot"),
        ("format = 1\n[partitions]\nboot = { size = 1, from = '../outside' }", "phone's folder"),
        ("format = 1\n[properties]\na = [1]", "one line of text"),
        ("format = 1\n[files]\nhosts = ''", "no absolute path"),
        ("format = 1\n[files]\n'/data/a' = { mode = 644000 }", "0o644"),
        ("format = 1\n[files]\n'/a' = { text = '', zip = 'b' }", "both `text` and `zip`"),
        ("format = 1\n[partitions]\na = { size = 1, nodes = '/a' }", "paths under /dev"),
        ("format = 1\n[boot]\nheader_version = 5", "from 0 to 4"),
        ("format = 1\n#" + "x" * 2**20, "limit of 1 MiB"),
    ],
    ids=lambda value: value[:30],
)
def test_a_mistake_is_named(tmp_path, text, words):
    (tmp_path / "outside").touch()
    (tmp_path / "phones").mkdir()
    (tmp_path / "phones/p.toml").write_text(text, "cp1252")
    with pytest.raises(DeviceError, match=words):
        read_phone(str(tmp_path / "phones/p.toml"))


def test_a_file_below_a_file_is_named(tmp_path):
    text = "format = 1\nbase = 'android9'\n[files]\n'/system/etc/hosts/a' = ''"
    (tmp_path / "p.toml").write_text(text)
    with pytest.raises(DeviceError, match="/system/etc/hosts/a cannot be made: Not a directory"):
        made(tmp_path, tmp_path / "p.toml")
