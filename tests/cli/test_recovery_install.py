"""`recovery install` and `boot` in awkward surroundings."""

import os
import shutil
import signal
import subprocess

import pytest

from recovery.boot import boot
from recovery.console import CallbackConsole
from recovery.events import Progress
from tests.support.commands import environment, run
from tests.support.devices import BY_NAME
from tests.support.terminal import Terminal
from updater.device.fstab import parse_fstab
from updater.options import RunOptions

FLASH = f'package_extract_file("image", "{BY_NAME}boot");'
IMAGE = {"image": b"GOOD"}


def flashed(phone):
    return phone.read(BY_NAME + "boot")[:4] == b"GOOD"


@pytest.mark.parametrize("closed", [[1], [0, 1, 2]])
def test_closed_standard_streams_do_no_harm(phone, closed):
    def close():
        for descriptor in closed:
            os.close(descriptor)

    phone("install", phone.package(FLASH, IMAGE), preexec_fn=close)
    phone("status", preexec_fn=close)
    assert flashed(phone)


def test_a_view_that_cannot_open_leaves_no_request(phone):
    said = phone("install", "--ui", "full", phone.package(FLASH, IMAGE), status=1).text
    assert "needs a terminal" in said
    assert phone.status()["bcb"]["command"] == ""


@pytest.mark.parametrize("view", ["plain", "json"])
@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 1), (signal.SIGTERM, 143)])
def test_a_stopped_install_says_how_to_go_on_and_does_so_in_a_copy(phone, view, number, status):
    script = f"""if read_file("/cache/once") then {FLASH} else
        write_value("1", "/cache/once"); ui_print("waiting"); sleep(600); endif"""
    argv = ["recovery", "install", "-d", phone.folder, "--ui", view, phone.package(script, IMAGE)]
    with subprocess.Popen(
        argv,
        env=environment(),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as recovery:
        next(line for line in recovery.stdout if b"waiting" in line)
        recovery.send_signal(number)
        assert f"recovery reboot -d {phone.folder}" in recovery.communicate(timeout=60)[1].decode()
    assert recovery.returncode == status
    shutil.move(phone.folder, phone.scratch / "my copy")
    run("recovery", "reboot", "-d", "my copy", cwd=phone.scratch)
    phone.folder = phone.scratch / "my copy"
    assert flashed(phone)


def test_a_package_written_to_after_verification_never_runs(phone):
    phone.write("/cache/p.zip", phone.package("ui_print(harmless)").read_bytes())
    unsigned = phone.zip(FLASH, IMAGE).read_bytes()
    with phone.open() as device:

        def swap(event):
            if event == Progress(0.25):
                device.files.write("/cache/p.zip", [unsigned])

        result = boot(device, CallbackConsole(swap), RunOptions(), ["--update_package=CACHE:p.zip"])
    assert "Nothing was installed" in result.outcome.detail
    assert "error: 21" in phone.status()["last_install"]["details"]
    assert not flashed(phone)


@pytest.mark.parametrize(
    ("step", "status"),
    [
        ('delete("/cache/p.zip");', 0),
        ('write_value("x", "/cache/x"); rename("/cache/x", "/cache/p.zip");', 0),
        ('write_value("x", "/cache/p.zip");', 1),
    ],
)
def test_a_script_may_remove_its_package_but_not_write_into_it(phone, step, status):
    phone.write("/cache/p.zip", phone.package(step + FLASH, IMAGE).read_bytes())
    said = phone("boot", "--update_package=/cache/p.zip", status=status).text
    assert ("was written to" in said) == bool(status)
    assert flashed(phone) == (not status)


def test_the_new_build_is_read_from_the_partition_that_the_fstab_names(make_phone):
    phone = make_phone(fstab=parse_fstab(f"{BY_NAME}APP /system ext4 ro wait".encode()))
    script = f"""mount("ext4", "EMMC", "{BY_NAME}APP", "/system");
        write_value("ro.build.id=NEW", "/system/build.prop");"""
    phone("install", phone.package(script))
    assert phone.status()["properties"]["ro.build.id"] == "NEW"


def test_a_block_map_is_explained(phone):
    said = phone("boot", "--update_package=@/cache/recovery/block.map", status=1).text
    assert "only a real device" in said


def test_the_screen_tells_of_the_copy_before_recovery_starts(phone):
    package = phone.package(FLASH, IMAGE)
    with Terminal("recovery", "install", "-d", phone.folder, "--show_text", package) as terminal:
        terminal.wait_for(f"Copying {package.name}", "Install complete")
