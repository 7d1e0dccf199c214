"""What a program does to files and partitions is what it would do on a phone."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.commands import needs, run
from tests.support.images import ext4_image
from tests.support.programs import needs_sandbox, shell
from updater.base.activity import current_activity
from updater.base.sizes import GIB, MIB
from updater.device.files import Attributes
from updater.device.virtual.store import Kind

pytestmark = needs_sandbox


def test_changes_are_there_afterwards(phone):
    phone.write("/system/etc/hosts", b"one\ntwo\n")
    phone.write("/system/app/Old.apk", b"old")
    with phone.open() as device:
        shell(device, """
            mount /system && cd /system
            sed -i s/two/three/ etc/hosts
            echo four >> etc/hosts
            rm -r app
            mkdir -p xbin/deep && echo su > xbin/su && ln -s su xbin/link && mv xbin bin
            cp -a bin/su bin/copy && ln bin/su bin/hard
        """)  # fmt: skip
    tree = phone.tree("/system")
    names = "bin", "bin/copy", "bin/deep", "bin/hard", "bin/link", "bin/su", "etc", "etc/hosts"
    assert list(tree) == [f"/system/{name}" for name in names]
    assert tree["/system/bin/link"].link == "su"
    assert phone.read("/system/etc/hosts") == b"one\nthree\nfour\n"
    assert phone.read("/system/bin/copy") == phone.read("/system/bin/hard") == b"su\n"


def test_owners_modes_and_labels_are_seen_and_kept(device):
    device.files.write("/tmp/given", [b"x"])
    device.files.set_attributes("/tmp/given", Attributes(1001, 3003, 0o640))
    printed = shell(device, """
        stat -c '%U %G %a' /tmp/given
        mkdir /tmp/d && cd /tmp/d && umask 077 && touch private su
        chown system.shell su && chmod 6755 su && chown -R 123456:inet private
        chcon -R u:object_r:system_file:s0 . && busybox chcon u:object_r:su_exec:s0 su
        stat -c '%u %g %A' su
    """)  # fmt: skip
    assert printed == ["radio inet 640", "1000 2000 -rwsr-sr-x"]
    found = [(i.uid, i.gid, i.mode, i.label) for _, i in device.files.walk("/tmp/d")]
    assert found == [
        (123456, 3003, 0o600, "u:object_r:system_file:s0"),
        (1000, 2000, 0o6755, "u:object_r:su_exec:s0"),
    ]


def test_any_name_works(device):
    printed = shell(device, """
        mkdir /tmp/d && cd /tmp/d && touch "$(printf 'a\\nb')" "$(printf '\\377')" -- '-f g' é
        find . -type f -print0 | xargs -0 -n1 sh -c 'echo found'
    """)  # fmt: skip
    assert printed == ["found"] * 4
    assert device.files.names("/tmp/d") == ["-f g", "a\nb", "é", "\udcff"]


def test_a_long_folder_is_listed_and_removed_whole(device):
    device.files.make_directory("/tmp/many")
    for number in range(600):
        device.files.write(f"/tmp/many/{number:0100}", [])
    assert shell(device, "ls /tmp/many | wc -l; rm -r /tmp/many") == ["600"]
    assert not device.files.exists("/tmp/many")


_EDITS = st.tuples(st.sampled_from(["write", "append", "truncate"]), st.integers(0, 9000))


@settings(max_examples=12)
@given(st.lists(_EDITS, max_size=8))
def test_writes_anywhere_in_a_file(device, edits):
    expected, commands = bytearray(), [": > /tmp/f"]
    for verb, at in edits:
        if verb == "truncate":
            commands.append(f"truncate -s {at} /tmp/f")
            expected = expected[:at].ljust(at, b"\0")
        elif verb == "append":
            commands.append(f"printf {at} >> /tmp/f")
            expected += b"%d" % at
        else:
            commands.append(f"printf word | dd of=/tmp/f bs=1 seek={at} conv=notrunc")
            expected = expected.ljust(at, b"\0")
            expected[at : at + 4] = b"word"
    shell(device, "\n".join(commands))
    assert device.files.read_bytes("/tmp/f") == expected
    assert device.files.info("/tmp/f").size == len(expected)


def test_an_open_file_follows_a_rename_and_outlives_its_name(device):
    shell(device, "cd /tmp; exec 3>a 4>gone; mv a b; rm gone; echo kept >&3; echo lost >&4")
    assert device.files.read_bytes("/tmp/b") == b"kept\n"
    assert not device.files.exists("/tmp/gone")


@pytest.mark.parametrize(
    "script",
    [
        "mkdir -p a/c; cd a/c; mv ../../a ../../b; echo x > f; cd ../..; mkdir a; cd a; ls ../b/c",
        ": > f; exec 3< f; echo later >> f; cat <&3",
        "echo old > f; exec 3< f; rm f; echo new > f; cat <&3 - /proc/self/fd/3",
        "echo > f; cp f a/; mv f b/; ln -s f c/; echo > d/; mkdir e/; mv e g/; ls -F",
        "ln -s a a; cat a; echo > f; cat f/g; cd f; ln -s f l; ln l m; readlink m",
        "mkdir d; mkfifo d/p; rmdir d; rm -r d; mkdir d; ls -R",
    ],
    ids=["moved-folder", "growing-file", "deleted-file", "final-slash", "bad-paths", "fifo"],
)
def test_files_behave_as_the_kernels_do(device, tmp_path, script):
    (tmp_path / "here").mkdir()
    wanted = run("busybox", "sh", "-c", f"exec 2>&1; {script}", cwd=tmp_path / "here").text
    printed = shell(device, f"mkdir /tmp/here; cd /tmp/here; exec sh -c '{script}'")
    assert printed == wanted.splitlines()


def test_a_volume_fills_up(device):
    printed = shell(device, "mount /system; dd if=/dev/zero of=/system/big bs=1M", status=1)
    assert "No space left on device" in printed[0]
    assert device.files.info("/system/big").size == 16 * MIB


@pytest.mark.parametrize(
    "path",
    [
        "/dev/block/by-name/boot",
        "/dev/block/bootdevice/by-name/boot",
        "/dev/block/platform/msm_sdcc.1/by-name/boot",
        "/dev/block/other/by-name/boot",
        "/dev/block/mmcblk0p7",
        "$(ls /dev/block/platform/*/by-name/boot)",
        "$(readlink -f $(find /dev/block -iname BOOT | head -n 1))",
    ],
)
def test_spellings_of_a_partition(make_phone, path):
    phone = make_phone(aliases={"/dev/block/mmcblk0p7": "boot"})
    with phone.open() as device:
        printed = shell(device, f"p={path}; [ -b $p ]; echo kernel > $p; blockdev --getsize64 $p")
    assert printed == [str(MIB)]
    assert phone.read("/dev/block/by-name/boot") == b"kernel\n".ljust(MIB, b"\0")


@pytest.mark.parametrize("size", [MIB, (MIB, "main")], ids=["physical", "logical"])
def test_a_partition_neither_shrinks_nor_grows(make_phone, size):
    phone, node = make_phone({"vendor": size}), "/dev/block/by-name/vendor"
    before = random.Random(0).randbytes(MIB)
    phone.write(node, before)
    with phone.open() as device:
        shell(device, f"printf AB > {node}; printf C | dd of={node} bs=1 seek=5; cp {node} /tmp/a")
        assert device.files.read_bytes("/tmp/a") == b"AB" + before[2:5] + b"C" + before[6:]
        printed = shell(device, f"dd if=/dev/zero of={node} bs=300k || wc -c < {node}")
    assert "No space left on device" in printed[0]
    assert printed[-1] == str(MIB)
    assert phone.read(node) == bytes(MIB)


def test_a_large_partition_takes_no_room(make_phone):
    phone = make_phone({"system": 64 * GIB})
    with phone.open() as device:
        node, place = "/dev/block/by-name/system", "bs=1M count=1"
        script = f"echo far | dd of={node} {place} seek=60000; dd if={node} {place} skip=60000"
        assert shell(device, f"({script}) 2>/dev/null | head -n 1") == ["far"]
    assert sum(path.lstat().st_blocks * 512 for path in phone.folder.rglob("*")) < 2 * MIB


def test_flashing_an_unknown_partition_names_the_known_ones(device):
    printed = shell(device, "echo x > /dev/block/by-name/modem", status=1)
    assert "no partition /dev/block/by-name/modem; it has boot," in "".join(printed)


@needs("mke2fs", "debugfs")
def test_an_image_is_flashed_mounted_and_changed(phone, tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/build.prop").write_text("ro.a=1\n")
    image = ext4_image(tmp_path / "system.img", tmp_path / "tree")
    with phone.open() as device:
        device.files.write("/tmp/system.img", [image.read_bytes()])
        shell(device, """
            dd if=/tmp/system.img of=/dev/block/by-name/system bs=1M
            mount /system
            printf b | dd of=/system/build.prop bs=1 seek=3 conv=notrunc
            sync && echo ro.c=2 >> /system/build.prop
            umount /system
        """)  # fmt: skip
    assert phone.read("/system/build.prop") == b"ro.b=1\nro.c=2\n"


class Watcher:
    def __init__(self):
        self.written = []

    def before(self, operation):
        if operation.kind is Kind.WRITE and current_activity():
            self.written.append((current_activity()[-1], bytes(operation.data)))


def test_every_write_passes_through_the_store_in_order_with_its_command(phone):
    watcher = Watcher()
    with phone.open(observer=watcher) as device:
        shell(device, "mount /system; echo file > /system/f; cp /system/f /dev/block/by-name/boot")
    assert [each for each in watcher.written if each[1] == b"file\n"] == [
        ("/sbin/sh /tmp/script.sh", b"file\n"),
        ("cp /system/f /dev/block/by-name/boot", b"file\n"),
    ]
