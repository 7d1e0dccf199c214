"""What stops an install before it starts, and what a mistaken argument does."""

import pytest

from tests.support.devices import BY_NAME
from updater.device.bcb import Bcb, write_bcb
from updater.package.ota_metadata_pb2 import OtaMetadata

COMMAND = "/cache/recovery/command"
FLASH = f'package_extract_file("boot.img", "{BY_NAME}boot");'


def is_flashed(phone):
    return any(phone.read(BY_NAME + "boot"))


@pytest.mark.parametrize(
    ("sdk", "level", "declared", "installs"),
    [
        (31, b"2022-07-01", False, False),
        (31, b"2022-07-01", True, True),
        (31, b"2022-07-05", False, True),
        (31, b"", False, True),
        (30, b"2022-07-01", False, True),
    ],
)
def test_an_older_patch_level_is_denied_from_android_12(make_phone, sdk, level, declared, installs):
    properties = {"ro.build.version.sdk": str(sdk), "ro.build.version.security_patch": "2022-07-05"}
    phone = make_phone(properties=properties)
    metadata = OtaMetadata(spl_downgrade=declared, postcondition={"security_patch_level": level})
    entries = {"boot.img": "new", "META-INF/com/android/metadata.pb": metadata.SerializeToString()}
    outcome = phone.install(phone.package(FLASH, entries))
    assert outcome.success == is_flashed(phone) == installs
    assert ("SPL downgrade" in outcome.explanation()) == (not installs or not level)


def test_after_a_kernel_panic_only_an_interrupted_install_goes_on(make_phone):
    phone = make_phone(properties={"ro.boot.bootreason": "Kernel_Panic"})
    phone.write("/cache/ota.zip", phone.package(FLASH, {"boot.img": "new"}).read_bytes())
    assert "kernel crashed" in phone("boot", "--update_package=/cache/ota.zip", status=1).text
    assert b"error: 23" in phone.read("/cache/recovery/last_install")
    assert not is_flashed(phone)
    phone("boot", "--update_package=/cache/ota.zip", "--retry_count=1")
    assert is_flashed(phone)


@pytest.mark.parametrize(
    ("word", "advice"),
    [
        ("--wipe-data", "did you mean --wipe_data?"),
        ("wipe_data", "did you mean --wipe_data?"),
        ("ota.zip", "--update_package=ota.zip"),
        ("--update_package", "needs a value"),
    ],
)
def test_a_mistake_on_the_command_line_is_wrong_usage(phone, word, advice):
    phone.write("/cache/junk", b"x")
    assert advice in phone("boot", "--wipe_cache", word, status=2).text
    assert phone.read("/cache/junk") == b"x"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("--wipe_data --wipe_cache", "a line of its own"),
        ("--update_package /cache/a.zip", "--update_package=/cache/a.zip"),
        ("\u2013wipe_data", "did you mean --wipe_data?"),
    ],
)
def test_a_command_file_with_nothing_valid_is_no_success(phone, line, cause):
    phone.write(COMMAND, line.encode())
    assert cause in phone("boot", status=1).text
    assert COMMAND not in phone.tree("/cache")


def test_what_only_android_has_fails_by_name(phone):
    assert "--rescue is not supported" in phone("boot", "--rescue", status=1).text
    with phone.open() as device:
        write_bcb(device, Bcb("boot-fastboot"))
    assert "--fastboot is not supported" in phone("reboot", status=1).text
    assert not phone.status()["bcb"]["command"]
