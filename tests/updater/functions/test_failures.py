"""The cause that a failed script leaves in last_install, and tools that this machine lacks."""

import errno
import hashlib
import zipfile

import pytest

from tests.support.commands import needs
from tests.support.commands import run as run_command
from tests.support.devices import BY_NAME, MOUNT_SYSTEM
from tests.support.firmware import tree
from tests.support.images import flash_ext4
from tests.support.interruptions import Recorder, run_watched
from tests.support.programs import needs_sandbox
from updater.device.remarks import Remark
from updater.device.virtual import ext4_volume
from updater.device.virtual.sandbox import host
from updater.device.virtual.store import Kind
from updater.errors import MissingToolError
from updater.images import host_tools
from updater.patch import deflate
from updater.pipe import Verb
from updater.releases import RecoveryBuild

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
        ('ui_print(getprop("a", "b"))', ["error: 25", "cause: 100"]),
        ('rename("", "/b")', ["error: 25", "cause: 100"]),
        ('rename("/absent", "/b")', ["error: 25", "cause: 109"]),
        ('symlink("a", "/default.prop/b")', ["error: 25", "cause: 110"]),
        ('set_metadata("/absent", "uid", 0)', ["error: 25", "cause: 111"]),
        ('file_getprop("/absent", "a")', ["error: 25", "cause: 104"]),
        (f'block_image_recover("{BY_NAME}system", "2,0,1")', ["cause: 107"]),
        (f'range_sha1("{BY_NAME}system", "2,0,999999")', ["cause: 104"]),
        ('ifelse("a")', ["error: 25"]),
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


def test_file_getprop_had_a_cause_of_its_own(make_phone):
    result = make_phone(recovery=RecoveryBuild(9)).run_script('file_getprop("/absent", "a")')
    assert result.sent(Verb.LOG) == ["error: 25", "cause: 108"]


@pytest.mark.parametrize(
    ("command", "fault", "cause"),
    [
        ("zero 2,0,1", (Kind.ZERO, errno.EIO), 117),
        ("zero 2,0,1", (Kind.SYNC, errno.ENOSPC), 106),
        ("zero 2,0,1", (Kind.ZERO, errno.ENOSPC), 105),
        ("zero 2,0,999999", None, 105),
        ("zero 2,999998,999999", None, 103),
        (f"compute_hash_tree 2,2,3 2,0,2 sha256 00 {'0' * 64}", None, 116),
    ],
)
def test_the_causes_of_a_block_update(phone, command, fault, cause):
    package = phone.zip(UPDATE, {"t": f"4\n1\n0\n0\n{command}\n", "n": "", "p": ""})
    failing = None
    if fault:
        run_watched(phone, package, whole := Recorder())
        first = [operation.kind for operation in whole.operations].index(fault[0])
        failing = Recorder(first, OSError(fault[1], "failed"))
    assert f"cause: {cause}" in run_watched(phone, package, failing).sent(Verb.LOG)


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


@pytest.mark.parametrize("tool", ["bwrap", "busybox"])
@pytest.mark.parametrize("skips", [False, True])
def test_without_a_sandbox_nothing_is_written_unless_programs_are_skipped(
    phone, monkeypatch, tool, skips
):
    monkeypatch.setattr(host, "_in_wheel", lambda *_: None)
    monkeypatch.setattr(host, "_static", lambda *_: None)
    monkeypatch.setattr(host.shutil, "which", lambda name, **_: None if name == tool else name)
    run = phone.run_script(FLASH + 'run_program("/sbin/true")', {"n": "image"}, skip_programs=skips)
    assert any(phone.read(BY_NAME + "boot")) == bool(run.sent(Verb.SKIPPED)) == skips
    assert (tool in run.explanation and "--skip-programs" in run.explanation) != skips
    assert [Remark.decode(line).kind for line in run.sent(Verb.REMARK)] == ["missing_sandbox"]


@needs("mkfs.erofs")
@pytest.mark.parametrize(
    ("name", "is_in_package", "is_needed"),
    [
        ("packed", False, True),
        ("link", False, True),
        ("plain", False, False),
        ("packed", True, True),
    ],
)
def test_without_fsck_erofs_a_script_that_needs_it_writes_nothing(
    phone, tmp_path, monkeypatch, name, is_in_package, is_needed
):
    files = tree(tmp_path / "files", {"packed": "a=b\n" * 9000, "plain": "a=b\n"})
    (files / "link").symlink_to("packed")
    run_command("mkfs.erofs", "-zlz4", tmp_path / "image", files)
    entries, script = {"n": "image", "s": (tmp_path / "image").read_bytes()}, FLASH
    if is_in_package:
        script += f'package_extract_file("s", "{BY_NAME}system");'
    else:
        phone.write(BY_NAME + "system", entries["s"])
    script += MOUNT_SYSTEM.replace("ext4", "erofs") + f'file_getprop("/system/{name}", "a")'
    monkeypatch.setattr(host_tools.shutil, "which", lambda *_, **__: None)
    run = phone.run_script(script, entries)
    assert (bool(run.status), "needs fsck.erofs" in run.explanation) == (is_needed, is_needed)
    assert any(phone.read(BY_NAME + "boot")) != is_needed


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
