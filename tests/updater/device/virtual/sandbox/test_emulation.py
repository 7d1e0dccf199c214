"""Programs for the phone's CPU."""

import errno
import os
import platform
import shutil
import struct

import pytest

from tests.support.arm_programs import (
    BUFFER,
    CPUS,
    HERE,
    Word,
    arm_program,
    from_stack,
    needs_qemu,
    result,
)
from tests.support.commands import run
from tests.support.programs import FLASH, remarks, run_calls, shell
from updater.base.sizes import KIB
from updater.device.program import CannotRunProgramError
from updater.device.virtual.sandbox.emulator import (
    MEMERASE,
    MEMGETBADBLOCK,
    MEMGETINFO,
)
from updater.device.virtual.sandbox.trampoline import trampoline

pytestmark = needs_qemu
each_cpu = pytest.mark.parametrize("cpu", CPUS)
OLD_BIONIC = b"ANDROID_PROPERTY_WORKSPACE"
TLS_ADDRESS = struct.pack("<I", 0xFFFF0FF0)
LIKE_BUSYBOX = b"BusyBox v1.0 applet not found"
CREATE = os.O_RDWR | os.O_CREAT


@each_cpu
def test_a_program_knows_its_name_and_its_file(device, cpu):
    calls = [
        ("write", 1, from_stack(cpu, 1), 9),  # "name", and the argument that follows it
        ("readlinkat", HERE, b"/proc/self/exe", BUFFER, 99),
        ("write", 1, BUFFER, result(1)),
    ]
    device.files.write("/tmp/tool", [arm_program(cpu, *calls, status=5)], 0o755)
    shell(device, "cd /tmp; ln -s tool link; exec -a name ./link word > out", status=5)
    assert device.files.read_bytes("/tmp/out") == b"name\0word/tmp/tool"


def test_programs_start_each_other_and_our_commands(device):
    echo = [b"echo", b"from", b"arm"]
    device.files.write("/tmp/b", [arm_program("arm", ("execve", b"/sbin/echo", echo, 0))], 0o755)
    device.files.write("/tmp/script", [b"#!/tmp/a\n"], 0o755)
    device.files.write("/tmp/a", [arm_program("arm64", ("execve", b"/tmp/b", [b"b"], 0))], 0o755)
    assert shell(device, "/tmp/a; /tmp/script") == ["from arm"] * 2


def test_a_deleted_program_can_start_itself_again(device):
    calls = [
        ("unlinkat", HERE, b"/tmp/tool", 0),
        ("write", 1, b"run ", 4),
        ("close", 8),  # so that the second run is given no path to execute
        ("read", 0, BUFFER, 99),
        ("execve", BUFFER, [b"again"], 0),
    ]
    run_calls(device, "arm64", *calls, before="printf /proc/self/exe > /tmp/in; exec < /tmp/in")
    assert device.files.read_bytes("/tmp/out") == b"run run "


@pytest.mark.parametrize(
    ("properties", "machine", "running"),
    [
        ({}, platform.machine(), CPUS),
        ({"ro.product.cpu.abi": "arm64-v8a"}, "aarch64", CPUS),
        ({"ro.product.cpu.abilist": "arm64-v8a"}, "aarch64", ["arm64"]),
        ({"ro.product.cpu.abi": "armeabi-v7a"}, "armv7l", ["arm"]),
        ({"ro.product.cpu.abi": "x86_64"}, "x86_64", []),
    ],
)
def test_a_program_for_a_cpu_that_the_device_lacks_only_fails(
    make_phone, properties, machine, running
):
    with make_phone(properties={**properties, "ro.kernel.version": "5.4.1-x"}).open() as device:
        for cpu in CPUS:
            device.files.write(f"/tmp/{cpu}", [arm_program(cpu)], 0o755)
        script = "for cpu in arm64 arm; do /tmp/$cpu 2> /dev/null && echo $cpu; done; uname -rm"
        assert shell(device, script) == [*running, f"5.4.1-x {machine}"]


def test_a_copy_of_the_recoverys_busybox_runs_on_any_device(make_phone):
    with make_phone(properties={"ro.product.cpu.abi": "armeabi"}).open() as device:
        script = "cp /sbin/busybox /tmp; /tmp/busybox readlink /proc/self/exe"
        assert shell(device, script) == ["/tmp/busybox"]


@each_cpu
def test_a_dynamic_program_runs_once_the_device_has_its_linker(device, cpu):
    device.files.write("/tmp/tool", [arm_program(cpu, linker=b"/tmp/linker")], 0o755)
    with pytest.raises(CannotRunProgramError, match=r"linked dynamically.* no /tmp/linker"):
        shell(device, "/tmp/tool")
    device.files.write("/tmp/linker", [arm_program(cpu, status=7, is_linker=True)], 0o755)
    shell(device, "/tmp/tool", status=7)


def test_a_32_bit_busybox_names_the_phones_cpu(make_phone):
    with make_phone(properties={"ro.product.cpu.abi": "arm64-v8a"}).open() as device:
        device.files.write(
            "/tmp/busybox", [arm_program("arm", status=5, extra=LIKE_BUSYBOX)], 0o755
        )
        assert shell(device, "/tmp/busybox uname -m; /tmp/busybox true", status=5) == ["aarch64"]


@pytest.fixture
def no_qemu(tmp_path, monkeypatch):
    for name in "bwrap", "busybox":
        (tmp_path / name).symlink_to(shutil.which(name))
    monkeypatch.setenv("PATH", str(tmp_path))


def test_with_no_qemu_our_busybox_stands_in_for_a_bundled_one(device, no_qemu):
    device.files.write("/tmp/bb", [arm_program("arm", extra=LIKE_BUSYBOX)], 0o755)
    script = (
        "cd /tmp; mv bb busybox-arm; ln -s busybox-arm touch; ./busybox-arm mkdir d; ./touch d/f"
    )
    [(kind, subject, text)] = remarks(device, script)
    assert (kind, subject) == ("stand_in", "/tmp/busybox-arm")
    assert "qemu-user-static" in text
    assert device.files.exists("/tmp/d/f")


@pytest.mark.parametrize("extra", [b"", LIKE_BUSYBOX], ids=["other", "restarting-shell"])
def test_with_no_qemu_the_package_to_install_is_named(device, no_qemu, extra):
    device.files.write("/tmp/busybox", [arm_program("arm64", extra=extra)], 0o755)
    found = []
    with pytest.raises(CannotRunProgramError, match=r"qemu-aarch64 \(Debian: qemu-user-static\)"):
        shell(device, 'exec /tmp/busybox sh "$0"', on_remark=found.append)
    assert found[-1].kind == "missing_emulator"


@pytest.mark.parametrize(
    ("name", "extra", "abi", "is_started"),
    [
        ("tool", b"", "arm64-v8a", False),
        ("tool", b"", "x86_64", True),
        ("tool", LIKE_BUSYBOX, "arm64-v8a", True),
        ("keycheck", b"", "arm64-v8a", True),
    ],
    ids=["needs-qemu", "not-for-the-phone", "busybox", "keycheck"],
)
@pytest.mark.parametrize("extracting", ['dir("a", "/tmp/b")', 'file("a/{0}", "/tmp/b/{0}")'])
def test_with_no_qemu_a_script_that_needs_it_writes_nothing(
    make_phone, no_qemu, extracting, name, extra, abi, is_started
):
    phone = make_phone(properties={"ro.product.cpu.abi": abi})
    script = f"""{FLASH} package_extract_dir("c", "/tmp/b"); package_extract_{extracting};
        set_perm(0, 0, 0755, "/tmp/b/{name}"); run_program("/tmp/b/{name}");"""
    entries = {"boot.img": "new", "c/other": "", f"a/{name}": arm_program("arm", extra=extra)}
    done = phone.run_script(script.format(name), entries)
    assert any(phone.read("/dev/block/by-name/boot")) == (done.status == 0) == is_started
    assert ("qemu-user-static" in done.explanation) != is_started


@pytest.mark.parametrize("stubs", [{"run_program": "0"}, {}], ids=["stubbed", "in-a-branch"])
def test_with_no_qemu_a_script_starts_if_it_may_not_need_it(phone, no_qemu, stubs):
    other = 'package_extract_file("arm", "/tmp/tool")'
    extracting = other if stubs else f"if getprop(arm) then {other} endif"
    script = f"""{FLASH} package_extract_file("script", "/tmp/tool"); {extracting};
        set_perm(0, 0, 0755, "/tmp/tool"); assert(run_program("/tmp/tool") == 0);"""
    entries = {"boot.img": "new", "script": "#!/sbin/sh\n", "arm": arm_program("arm")}
    assert phone.run_script(script, entries, stubs=stubs).status == 0
    assert any(phone.read("/dev/block/by-name/boot"))


@each_cpu
def test_a_shared_mapping_reaches_the_file_and_the_partition(device, cpu):
    device.files.write("/tmp/f", [b"abcd"])
    for path in b"/tmp/f", b"/dev/block/by-name/boot":
        results = run_calls(
            device, cpu,
            ("openat", HERE, path, os.O_RDWR, 0),
            ("mmap", 0, 4, 3, 1, result(0), 0),
            ("store", result(1), ord("X")),
            ("lseek", result(0), 2, os.SEEK_SET),
            ("write", result(0), b"Y", 1),
            ("write", 1, result(1), 3),
        )  # fmt: skip
        assert results[-2:] == [1, 3]
        assert device.files.read_bytes("/tmp/out")[::2] == b"XY"
    assert device.files.read_bytes("/tmp/f") == b"XbYd"
    with device.open_partition("boot") as boot:
        assert boot.read(0, 4) == b"X\0Y\0"


def test_a_file_that_is_open_for_reading_cannot_be_mapped_for_writing(device):
    opening = "openat", HERE, b"/default.prop", os.O_RDONLY, 0
    assert (
        run_calls(device, "arm64", opening, ("mmap", 0, 4, 3, 1, result(0), 0))[1] == -errno.EACCES
    )


@each_cpu
def test_sendfile_labels_files_in_memory_and_fchdir(device, cpu):
    label = b"u:object_r:x:s0"
    results = run_calls(
        device, cpu,
        ("memfd_create", b"m", 0),
        ("write", result(0), b"in memory", 9),
        ("lseek", result(0), 3, os.SEEK_SET),
        ("openat", HERE, b"/etc", os.O_RDONLY, 0),
        ("fchdir", result(3)),
        ("openat", HERE, b"f", CREATE, 0o644),
        ("sendfile", result(5), result(0), 0, 99),
        ("lsetxattr", b"f", b"security.selinux", label, len(label) + 1, 0),
        ("lgetxattr", b"f", b"security.selinux", BUFFER, 99),
        ("mkdirat", result(3), b"d", 0o755),
    )  # fmt: skip
    assert results[6:] == [6, 0, len(label) + 1, 0]
    assert device.files.read_bytes("/etc/f") == b"memory"
    assert device.files.info("/etc/f").label == label.decode()
    assert device.files.is_directory("/etc/d")


def test_an_unsupported_call_is_a_gap(device):
    device.files.write("/tmp/tool", [arm_program("arm64", ("chroot", b"/tmp"))], 0o755)
    assert [each[:2] for each in remarks(device, "/tmp/tool")] == [("unsupported", "chroot")]


def test_raw_flash_is_found_erased_and_written(device):
    number, block = list(device.partitions()).index("boot"), 128 * KIB
    with device.open_partition("boot", writable=True) as boot:
        boot.write(block - 1, b"old")
    results = run_calls(
        device, "arm",
        ("openat", HERE, b"/dev/mtd/mtd%d" % number, os.O_RDWR, 0),
        ("ioctl", result(0), MEMGETBADBLOCK, bytes(8)),
        ("ioctl", result(0), MEMERASE, struct.pack("<II", 0, block)),
        ("write", result(0), b"new", 3),
        ("ioctl", result(0), MEMGETINFO, BUFFER),
        ("write", 1, BUFFER + 8, 8),
        ("openat", HERE, b"/proc/mtd", os.O_RDONLY, 0),
        ("sendfile", 1, result(6), 0, 999),
        before="[ ! -e /proc/mtd ]",
    )  # fmt: skip
    assert results[1:5] == [0, 0, 3, 0]
    out = device.files.read_bytes("/tmp/out")
    assert struct.unpack_from("<II", out) == (8 * block, block)
    assert b'mtd%d: 00100000 00020000 "boot"\n' % number in out
    with device.open_partition("boot") as boot:
        assert (boot.read(0, 4), boot.read(block - 1, 3)) == (b"new\0", b"\0ld")


@pytest.mark.parametrize(
    ("extra", "version"), [(OLD_BIONIC, b"vOCE"), (b"", bytes.fromhex("abd06efc"))]
)
def test_a_program_gets_the_property_area_that_its_bionic_reads(device, extra, version):
    opening = "openat", HERE, b"/dev/__properties__", os.O_RDONLY, 0
    calls = opening, ("mmap", 0, 4096, 1, 1, result(0), 0), ("write", 1, result(1), 4096)
    run_calls(device, "arm", *calls, before="setprop new.one 1", extra=extra)
    area = device.files.read_bytes("/tmp/out")
    assert area[8:16] == b"PROP" + version
    assert b"new.one" in area


def test_the_oldest_bionic_gets_a_descriptor_and_a_thread_pointer(device):
    tls = Word(0xFFFF0FF0)
    environment = [("write", 1, from_stack("arm", index), 30) for index in range(3, 15)]
    run_calls(device, "arm", ("store", tls, 1), *environment, extra=OLD_BIONIC + TLS_ADDRESS)
    assert OLD_BIONIC + b"=3," in device.files.read_bytes("/tmp/out")


def test_the_thread_pointer_leads_to_the_area_that_bionic_has_made(device):
    area = BUFFER + 0x104
    words = struct.pack("<II", area, area + 64)
    run_calls(
        device, "arm",
        *(("store", area + index, byte) for index, byte in enumerate(words)),
        ("mmap", 0, 4096, 1, 1, 3, 0),
        ("write", 1, Word(0xFFFF0FF0), 8),
        extra=OLD_BIONIC + TLS_ADDRESS,
    )  # fmt: skip
    assert device.files.read_bytes("/tmp/out") == words


def test_a_crash_under_the_emulator_is_a_gap(device):
    device.files.write("/tmp/tool", [arm_program("arm", ("store", 0, 1))], 0o755)
    assert ("unsupported", "/tmp/tool") in [each[:2] for each in remarks(device, "/tmp/tool; :")]


def test_the_trampoline_for_an_arm_pc_makes_its_call(tmp_path):
    (tmp_path / "ours").write_bytes(trampoline("AArch64"))
    (tmp_path / "ours").chmod(0o755)
    done = run("qemu-aarch64-static", "-strace", tmp_path / "ours", status=126)
    assert 'execve("",{NULL})' in done.text


def test_mediatek_s_table_has_the_volumes_under_its_own_names(device):
    opening = "openat", HERE, b"/proc/dumchar_info", os.O_RDONLY, 0
    flashing = ("openat", HERE, b"/dev/bootimg", os.O_WRONLY, 0), ("write", result(2), b"new", 3)
    run_calls(device, "arm", opening, ("sendfile", 1, result(0), 0, 9999), *flashing)
    with device.open_partition("boot") as boot:
        assert boot.read(0, 3) == b"new"
    _, *rows = (line.split() for line in device.files.read_bytes("/tmp/out").decode().splitlines())
    nodes = {row[0]: row[4] for row in rows}
    assert (rows[0][::3], rows[-1][0]) == (["preloader", "2"], "bmtpool")
    assert device.partition_at(nodes["android"]) == "system"
    assert device.partition_at(nodes["usrdata"]) == "userdata"
    assert [each[0] for each in remarks(device, "/tmp/tool 9>/dev/null")] == ["unsupported"]


@pytest.mark.parametrize(("options", "api"), [([], b"2"), (["--android=9"], b"3")])
def test_an_old_updater_gets_its_api_unless_the_release_is_named(phone, options, api):
    opening = "openat", HERE, b"/dev/block/by-name/boot", os.O_WRONLY, 0
    writing = "write", result(0), from_stack("arm", 2), 1
    updater = arm_program("arm", opening, writing, extra=b"expected 1 or 2, got %s")
    package = phone.zip("#", updater=updater)
    done = run("edify", "run", package, "-d", phone.folder, "--updater=package", *options)
    assert phone.read("/dev/block/by-name/boot")[:1] == api
    assert ("given API 2" in done.text) == (api == b"2")
