import ast
import json
import os
import re
import shutil
import sys

import pytest

from keys.signing import key_paths
from otatools.ramdisk.requirements import DEVICE_PACKAGES
from otatools.ramdisk.system import places_of
from tests.support.commands import needs, run
from updater.base.sizes import MIB

pytestmark = [
    needs("busybox", "cpio", "ldd", "mke2fs"),
    pytest.mark.skipif(sys.platform != "linux", reason="needs Linux"),
    pytest.mark.xdist_group("mkramdisk"),
]

FSTAB = "/dev/block/by-name/cache /cache ext4 defaults wait\r\n/misc emmc /dev/mmcblk0p3\r\n"
IMPORT_EVERYTHING = """
import importlib, pkgutil, sys
for package in map(importlib.import_module, ("keys", "edify", "updater", "recovery")):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)
for statement in sys.stdin:
    exec(statement)
import numpy
print(numpy.unique([2, 1, 2]), "a.b".encode("idna"), open("/proc/self/maps").read())
"""


def foreign_imports():
    """Every import statement in a device's code that is not of the project, lazy ones too."""
    paths = (p for name in DEVICE_PACKAGES for at in places_of(name) for p in at.rglob("*.py"))
    found = set()
    for node in (node for path in paths for node in ast.walk(ast.parse(path.read_bytes()))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            found.add(ast.unparse(node))
    not_for_a_device = (*DEVICE_PACKAGES, "otatools", "__future__", "_typeshed")
    return sorted(text for text in found if text.split()[1].split(".")[0] not in not_for_a_device)


def mkramdisk(folder, key, *options, status=0):
    (folder / "fstab").write_text(FSTAB, encoding="utf-16")
    inputs = "--fstab", "fstab", "--key", key_paths(key)[1]
    return run("recovery", "mkramdisk", *inputs, "-o", "out", *options, status=status, cwd=folder)


@pytest.fixture(scope="module")
def root(tmp_path_factory, release_key):
    """A ramdisk, unpacked."""
    folder = tmp_path_factory.mktemp("mkramdisk")
    (folder / "build.prop").write_text("# comment\nro.a=file\nro.b=file\n")
    (folder / "hooks").mkdir()
    (folder / "hooks/gadget").write_text("echo hello")
    (folder / "hooks/link").symlink_to("gadget")
    (folder / "hooks/plugin.py").write_text("def later():\n    import graphlib")
    (folder / "hooks/old.py").write_text("print 'no Python of ours'")
    options = "--prop-file build.prop --prop ro.b=option --file /etc/recovery.d=hooks"
    options += " --network usb0=192.168.7.2/24 --network eth0=dhcp --compress none --json"
    report = json.loads(mkramdisk(folder, release_key, *options.split()).stdout)
    assert report["size"] == (folder / "out").stat().st_size > report["unpacked_size"]
    (folder / "root").mkdir()
    run("cpio", "-i", "-F", folder / "out", "--nonmatching", "dev/console", cwd=folder / "root")
    yield folder / "root"
    shutil.rmtree(folder)


def test_holds_what_it_was_given(root, release_key):
    assert "/dev/mmcblk0p3 /misc emmc" in (root / "etc/recovery.fstab").read_text()
    assert (root / "res/keys.d/1").read_bytes() == key_paths(release_key)[1].read_bytes()
    assert (root / "default.prop").read_text() == "ro.a=file\nro.b=option\n"
    assert (root / "etc/recovery.d/link").read_text() == "echo hello"
    for_init = (root / "etc/recovery-ramdisk").read_text().splitlines()
    assert {"MISC=/dev/mmcblk0p3", "NETWORKS='usb0=192.168.7.2/24 eth0=dhcp'"} < set(for_init)
    for program in "init", "bin/sh", "sbin/mke2fs", "sbin/getprop", "sbin/update-binary":
        assert os.access(root / program, os.X_OK)


def test_holds_no_sources_and_no_test_tools(root):
    assert not list((root / "usr").rglob("*.py"))
    assert not {"pytest", "pip", "tkinter", "test"} & set(os.listdir(root / "usr/lib/python"))


def test_holds_what_is_imported_and_little_else(root):
    modules = root / "usr/lib/python"
    assert (modules / "graphlib.pyc").exists()  # for the user's own file
    assert not any((modules / name).exists() for name in ("mailbox.pyc", "numpy/random"))
    assert not list(root.rglob("*blas*"))
    # With more, the kernel cannot unpack it in 256 MiB of memory.
    assert (root.parent / "out").stat().st_size < 76 * MIB


def test_holds_nothing_that_only_a_pc_runs(root):
    assert (root / "usr/lib/python/recovery/boot.pyc").exists()
    assert not list(root.rglob("*otatools*"))
    scripts = [path for path in (root / "sbin").iterdir() if not path.is_symlink()]
    assert not [path.name for path in scripts if b"otatools" in path.read_bytes()]


def test_its_python_imports_the_whole_project_with_nothing_from_this_machine(root):
    (root / "usr/bin/python3._pth").write_text(f"{root}/usr/lib/python\n")
    linker = next(root.glob("usr/lib/**/ld-*"))
    python = linker, "--library-path", root / "usr/lib", root / "usr/bin/python3"

    output = run(*python, "-c", IMPORT_EVERYTHING, input="\n".join(foreign_imports()).encode()).text

    assert output.startswith("[1 2]")
    libraries = set(re.findall(r" (/\S+\.so\S*)", output))
    assert libraries
    assert {path for path in libraries if not path.startswith(str(root))} == set()


@pytest.mark.parametrize(
    ("options", "status", "complaint"),
    [
        ("--key fstab", 1, "Failed to load keys from fstab"),
        ("--key empty", 1, "empty holds no key"),
        ("--module ext4", 2, "needs --modules"),
        ("--modules .", 1, "lib/modules/VERSION"),
        ("--network eth0=10.0.0.2", 1, "usb0=192.168.7.2/24"),
        ("--prop ro.recovery.ui=fancy", 1, "full, plain, json"),
        ("--prop ro.recovery.sideload.listen=:http", 1, "is not a port"),
        ("--prop ro.recovery.usb.vid=google", 1, "four hexadecimal digits"),
        ("--kernel fstab", 2, "needs --format boot or fit"),
        ("--format boot", 2, "needs --kernel"),
        ("--format boot --kernel empty", 1, "empty is empty"),
        ("--format fit --kernel fstab", 2, "needs --load-address"),
        ("--format fit --kernel fstab --load-address 64M", 2, "such as 0x40400000"),
        ("--kernel-package linux-image-arm64", 2, "need --arch"),
        ("--arch arm64 --kernel-package=-oDir=/", 1, "not the name of a Debian package"),
        ("--arch arm64 --format boot --kernel fstab", 1, "no arm64 Image"),
        ("--arch arm64 --kernel-package k --modules .", 2, "takes the place of"),
        ("--file /x=absent", 1, "absent: No such file"),
        ("--program fstab", 1, "--file"),
        ("-o absent/out", 1, "absent/out: No such file"),
    ],
)
def test_refuses_wrong_input_and_keeps_the_old_output(
    tmp_path, release_key, options, status, complaint
):
    (tmp_path / "out").write_text("old")
    (tmp_path / "empty").touch()

    assert complaint in mkramdisk(tmp_path, release_key, *options.split(), status=status).text

    assert (tmp_path / "out").read_text() == "old"
    assert sorted(os.listdir(tmp_path)) == ["empty", "fstab", "out"]
