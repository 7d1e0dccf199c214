"""The cause that a failed script leaves in last_install, and tools that this machine lacks."""

import errno
import hashlib
import zipfile

import pytest

from tests.support.commands import needs
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.images import flash_ext4
from tests.support.interruptions import Recorder, run_watched
from tests.support.programs import needs_sandbox
from updater.device.virtual import ext4_volume
from updater.errors import MissingToolError
from updater.images import host_tools
from updater.patch import deflate
from updater.pipe import Verb

ZEROS = hashlib.sha1(bytes(4096)).hexdigest()
LIST = f"4\n1\n0\n0\nbsdiff 0 40 {ZEROS} {'4' * 40} 2,1,2 1 2,0,1\n"
UPDATE = f'block_image_update("{BY_NAME}system", package_extract_file("t"), "n", "p")'
FLASH = f'package_extract_file("n", "{BY_NAME}boot");'


@pytest.mark.parametrize(
    ("script", "logged"),
    [
        (f'{UPDATE} || abort("E1001: failed")', ["error: 1001", "cause: 115"]),
        (UPDATE, ["cause: 115"]),
        (f'{UPDATE}; "t"', []),
        (f"assert({UPDATE.replace('system', 'absent')})", ["error: 25", "cause: 102"]),
        ('ui_print(package_extract_file("absent"))', ["error: 25", "cause: 114"]),
        ('apply_patch_space("much")', ["error: 25", "cause: 100"]),
        ('ui_print(abort("asked for"))', ["error: 25"]),
    ],
)
def test_the_cause_has_androids_number(phone, script, logged):
    entries = {"t": LIST, "n": "", "p": b"BSDIFF40" + b"\xff" * 32}
    package = phone.zip(script, entries)
    assert run_watched(phone, stored(package)).sent(Verb.LOG) == logged


def stored(package):
    with zipfile.ZipFile(package) as old, zipfile.ZipFile(f"{package}.0", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name))
    return f"{package}.0"


def test_an_io_error_is_a_cause(phone):
    package = phone.zip(f"assert({UPDATE})", {"t": "4\n1\n0\n0\nzero 2,0,1\n", "n": "", "p": ""})
    failing = Recorder(0, OSError(errno.EIO, "Input/output error"))
    assert "cause: 117" in run_watched(phone, package, failing).sent(Verb.LOG)


@pytest.fixture
def no_classic_zlib(monkeypatch):
    def missing():
        raise MissingToolError("classic zlib", "An imgdiff patch", "zlib1g")

    monkeypatch.setattr(deflate, "_classic_encoder", missing)


@pytest.mark.usefixtures("no_classic_zlib")
@pytest.mark.parametrize(
    ("call", "entries", "is_needed"),
    [
        (
            'apply_patch("/a", "-", "SHA", "1", "SHA", package_extract_file("p"))',
            {"p": "IMGDIFF2"},
            True,
        ),
        (
            'apply_patch("/a", "-", "SHA", "1", "SHA", package_extract_file("p"))',
            {"p": "BSDIFF40"},
            False,
        ),
        (UPDATE, {"t": LIST.replace("bsdiff", "imgdiff"), "p": ""}, True),
    ],
)
def test_without_classic_zlib_an_imgdiff_package_writes_nothing(phone, call, entries, is_needed):
    run = phone.run_script(FLASH + call.replace("SHA", ZEROS), {"n": "image", **entries})
    assert (bool(run.status), "classic zlib" in run.explanation) == (is_needed, is_needed)
    assert any(phone.read(BY_NAME + "boot")) != is_needed


@needs("mke2fs")
@pytest.mark.parametrize(
    ("rest", "tool", "is_flashed"),
    [
        ('write_value("1", "/system/a")', "debugfs", False),
        (f'tune2fs("-L", "a", "{BY_NAME}system")', "tune2fs", False),
        ('write_value("1", "/sys" + read_file("/system/end"))', "debugfs", True),
        ('write_value(read_file("/system/end"), "/tmp/a")', None, True),
    ],
)
def test_a_missing_tool_is_never_gone_past(phone, monkeypatch, rest, tool, is_flashed):
    flash_ext4(phone, {"end": b"tem/a"})
    monkeypatch.setattr(host_tools.shutil, "which", lambda *_, **__: None)
    run = phone.run_script(FLASH + MOUNT_SYSTEM + rest, {"n": "image"})
    assert (bool(run.status), f"needs {tool}" in run.explanation) == (bool(tool), bool(tool))
    assert any(phone.read(BY_NAME + "boot")) == is_flashed


@needs_sandbox
@needs("mke2fs")
def test_a_shell_installer_does_not_go_past_a_missing_tool(phone, monkeypatch):
    def missing():
        raise MissingToolError("debugfs", "a change", "e2fsprogs")

    flash_ext4(phone, {})
    monkeypatch.setattr(ext4_volume, "find_debugfs", missing)
    installer = "#!/sbin/sh\nmount /system; echo 1 >/system/a; exit 0\n"
    outcome = phone.install(phone.package(updater=installer))
    assert (outcome.success, "needs debugfs" in outcome.detail) == (False, True)


def test_a_blank_super_is_named_where_a_partition_is_missed(make_phone):
    phone = make_phone({"system": (1 << 20, "main")})
    phone.write(BY_NAME + "super", bytes(1 << 20))
    assert "super has no geometry: it is blank" in phone.run_script(MOUNT_SYSTEM).printed[0]
