"""The menu, in a pty, key by key."""

import re

import pytest

from recovery.browser import pick_package
from recovery.console import CallbackConsole
from recovery.session import Session
from tests.support.adb import private_adb
from tests.support.commands import needs
from tests.support.devices import BY_NAME
from tests.support.terminal import Terminal
from updater.device.bcb import Bcb, read_bcb
from updater.device.fstab import parse_fstab
from updater.options import RunOptions

MENU = "Recovery menu"
WRITE_RESULT = 'package_extract_file("result", "/cache/result");'


def boot(phone, *arguments, **options):
    return Terminal("recovery", "boot", "-d", phone.folder, *arguments, **options)


def leave(terminal, choice="Reboot system now"):
    terminal.choose(choice)
    status = terminal.finish()
    assert terminal.restored
    return status


def bcb_of(phone):
    with phone.open() as device:
        return read_bcb(device)


@pytest.mark.parametrize("choice", ["Reboot system now", "Power off"])
def test_no_command_opens_the_menu_and_escape_does_not_leave_it(phone, choice):
    with boot(phone, columns=40, rows=8) as terminal:
        terminal.wait_for("▸ Reboot system now")
        terminal.press("backspace")
        terminal.wait_until(lambda: terminal.press("end") or terminal.selected == "Power off")
        terminal.press("down")
        terminal.wait_for("▸ Reboot system now")
        if choice == "Power off":
            terminal.press("up")
        terminal.press("enter")
        assert terminal.finish() == 0
    assert bcb_of(phone) == Bcb()


@pytest.mark.parametrize(
    ("choice", "path", "done"),
    [("Wipe data", "/data/photo", "Data wipe complete"), ("Wipe cache", "/cache/a", "Cache wipe")],
)
def test_a_wipe_is_confirmed_and_defaults_to_no(phone, choice, path, done):
    phone.write(path, b"precious")
    with boot(phone) as terminal:
        terminal.choose(choice)
        terminal.wait_for("CANNOT BE UNDONE", "▸ No")
        terminal.press("enter")
        assert leave(terminal) == 0
    assert phone.read(path) == b"precious"
    with boot(phone) as terminal:
        terminal.choose(choice)
        terminal.choose("Yes")
        terminal.wait_for(done, MENU)
        assert leave(terminal) == 0
    assert path not in phone.tree(path.rpartition("/")[0])
    assert bcb_of(phone) == Bcb()


def test_a_command_file_that_cannot_be_read_fails_a_boot_but_leaves_the_menu(phone):
    phone.write("/cache/recovery/command/inside", b"")
    assert "command: Is a directory" in phone("boot", status=1).text
    with boot(phone) as terminal:
        terminal.choose("Wipe cache")
        terminal.choose("Yes")
        terminal.wait_for("Cache wipe complete", MENU)
        assert leave(terminal) == 0
    assert "/cache/recovery/command" not in phone.tree("/cache")


def test_browsing_to_a_package_installs_it(phone):
    package = phone.package(WRITE_RESULT, {"result": b"new"})
    phone.write("/sdcard/Download/ROM \x1b.ZIP", package.read_bytes())
    phone.write("/sdcard/Download/notes.txt", b"")
    phone.write("/sdcard/Music/song.mp3", b"")
    with boot(phone) as terminal:
        for label in "Apply update from storage", "/sdcard", "Music/":
            terminal.choose(label)
        terminal.wait_for("in /sdcard/Music")
        terminal.press("backspace")
        terminal.wait_for("▸ Music/")
        terminal.choose("Download/")
        terminal.wait_for("in /sdcard/Download", "ROM")
        assert "notes.txt" not in terminal.text
        terminal.choose("ROM \\x1b.ZIP")
        terminal.wait_for("Install complete", "▸ Reboot system now")
        assert leave(terminal) == 0
    assert phone.read("/cache/result") == b"new"
    assert bcb_of(phone) == Bcb()


def test_browsing_leaves_a_volume_unmounted(phone):
    """On a real device the open package would keep it so, and its script could not mount it."""
    phone.write("/data/ota.zip", b"")
    phone.write(f"{BY_NAME}cache", b"no file system")
    wanted = iter(["/cache", "../", "/data", "ota.zip", "Back"])
    console = CallbackConsole(print)
    console.choose = lambda _title, choices, _default: choices.index(next(wanted))
    with phone.open() as device:
        session = Session(device, console, RunOptions())
        assert [pick_package(session), pick_package(session)] == ["/data/ota.zip", None]
        assert "/data" not in device.mounts()


def test_a_package_with_stages_goes_on_in_the_next_boot(phone):
    script = f"""if get_stage("/misc") == "2/2" then {WRITE_RESULT}
        else set_stage("/misc", "2/2"); reboot_now("/misc", "recovery") endif;"""
    phone.write("/cache/two.zip", phone.package(script, {"result": b"second"}).read_bytes())
    with boot(phone) as terminal:
        for label in "Apply update from storage", "/cache", "two.zip":
            terminal.choose(label)
        assert terminal.finish() == 0
    phone("reboot")
    assert phone.read("/cache/result") == b"second"


def test_a_failure_stays_on_screen_and_its_log_outlives_ctrl_c(phone):
    phone.write("/cache/bad.zip", phone.package('ui_print("hi");  abort("no luck");').read_bytes())
    with boot(phone, "--update_package=/cache/bad.zip", "--show_text") as terminal:
        terminal.wait_for("FAILED", "Status 7", "no luck", "^", MENU)
        caret = next(index for index, line in enumerate(terminal.lines) if "^" in line)
        assert terminal.lines[caret].index("^") == terminal.lines[caret - 1].index("abort")
        terminal.press("ctrl c")
        assert terminal.finish() == 1
        assert terminal.restored
    assert b"no luck" in phone.read("/cache/recovery/last_log")
    assert bcb_of(phone) == Bcb()


def test_mounting_a_system_that_holds_the_root(make_phone):
    fstab = parse_fstab(b"/dev/block/by-name/system /system_root ext4 ro wait\n", "fstab")
    with boot(make_phone(fstab=fstab)) as terminal:
        terminal.choose("Mount /system")
        terminal.wait_for("Mounted /system_root")
        terminal.choose("Unmount /system")
        terminal.wait_for("Unmounted /system_root")
        assert leave(terminal) == 0


def test_mounting_system_and_viewing_logs(phone):
    phone.write("/cache/recovery/last_log.10", b"ancient")
    phone.write("/cache/recovery/last_log.2", b"old \xff news")
    with boot(phone) as terminal:
        terminal.choose("Mount /system")
        terminal.wait_for("Mounted /system")
        terminal.choose("Unmount /system")
        terminal.wait_for("Unmounted /system", "▸ Mount /system")
        terminal.choose("View recovery logs")
        terminal.choose("This boot")
        terminal.wait_for("Starting edify-recovery")
        terminal.press("enter")
        terminal.wait_for("Select a log", "last_log.10")
        assert terminal.text.index("last_log.2") < terminal.text.index("last_log.10")
        terminal.choose("/cache/recovery/last_log.2")
        terminal.wait_for("old \\xff news")
        terminal.press("esc")
        terminal.choose("Back")
        assert leave(terminal) == 0


@needs("adb")
def test_sideload_can_be_cancelled_and_tried_again(make_phone, tmp_path):
    phone = make_phone(properties={"ro.recovery.sideload.listen": "127.0.0.1:0"})
    package = phone.package(WRITE_RESULT, {"result": b"by adb"})
    with boot(phone, "--sideload") as terminal, private_adb(tmp_path) as adb:
        terminal.wait_for("adb connect", "Esc cancel")
        terminal.press("esc")
        terminal.wait_for("Sideload cancelled", MENU)
        terminal.choose("Apply update from ADB")
        terminal.wait_for("Sideloading on")
        adb.sideload(re.search(r"Sideloading on (\S+)", terminal.text)[1], package)
        terminal.wait_for("Install complete", MENU)
        assert leave(terminal) == 0
    assert phone.read("/cache/result") == b"by adb"


def test_the_corrupt_data_prompt_wipes_only_after_two_answers(phone):
    phone.write("/data/photo", b"precious")
    with boot(phone, "--prompt_and_wipe_data") as terminal:
        terminal.wait_for("Can't load Android system", "▸ Try again")
        for label in "Factory data reset", "No", "Factory data reset", "Yes":
            terminal.choose(label)
        assert terminal.finish() == 0
    assert phone.tree("/data") == {}
