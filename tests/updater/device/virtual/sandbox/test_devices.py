"""FIFOs, loop devices, and what the kernel tells of partitions."""

from tests.support.commands import needs
from tests.support.images import ext4_image
from tests.support.programs import needs_sandbox, shell
from updater.base.sizes import MIB
from updater.releases import RecoveryBuild, RecoveryKind

pytestmark = needs_sandbox


def test_a_fifo_waits_for_its_other_end(device):
    printed = shell(device, """
        cd /tmp; mkfifo p; [ -p p ]
        (sleep 0.2; echo late writer > p) & cat p; wait
        echo early writer > p & sleep 0.2; cat p; wait
        : > p & cat p; wait
        exec 3<> p; echo both >&3; head -n 1 p; exec 3>&-
        timeout 0.3 cat p 2> /dev/null || rm p; [ ! -e p ]
    """)  # fmt: skip
    assert printed[:3] == ["late writer", "early writer", "both"]


@needs("mke2fs", "debugfs")
def test_an_image_is_made_mounted_and_kept(phone):
    with phone.open() as device:
        printed = shell(device, """
            mount /data; make_ext4fs -l 8M -a /su /data/su.img; mkdir /su
            mknod /dev/block/loop9 b 7 9 2> /dev/null || :
            losetup /dev/block/loop9 /data/su.img; mount -t ext4 /dev/block/loop9 /su
            grep /su /proc/mounts; blkid /data/su.img; umount /data 2>&1 || :
        """)  # fmt: skip
        assert printed[:2] == ["/dev/block/loop9 /su ext4 rw 0 0", '/data/su.img: TYPE="ext4"']
        assert "busy" in printed[2]
        device.files.write("/su/from-the-script", [b"kept\n"])
    with phone.open() as device:
        script = "mount /data; mount -o loop,ro /data/su.img /mnt; cat /mnt/from-*; umount /mnt"
        assert shell(device, script) == ["kept"]
        assert device.files.info("/data/su.img").size == 8 * MIB


@needs("mke2fs")
def test_an_image_inside_a_file_is_mounted_and_its_device_freed(device, tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/a").write_text("inside\n")
    image = ext4_image(tmp_path / "a.img", tmp_path / "tree").read_bytes()
    device.files.write("/tmp/a.apex", [bytes(4096), image])
    printed = shell(device, """
        loop=$(losetup -f); losetup -r -o 4096 $loop /tmp/a.apex; losetup -f
        mount $loop /mnt; cat /mnt/a; touch /mnt/b 2> /dev/null || echo read-only
        losetup -d $loop; umount /mnt; losetup -f
    """)  # fmt: skip
    assert [line[-5:] for line in printed] == ["loop1", "nside", "-only", "loop0"]


def test_a_partition_is_found_through_sysfs_and_mountinfo(make_phone):
    with make_phone({"vendor": (MIB, "main"), "boot": MIB}).open() as device:
        printed = shell(device, """
            . $(grep -l PARTNAME=boot /sys/dev/block/*/uevent)
            mknod /dev/mine b $MAJOR $MINOR; echo kernel > /dev/mine; head -n 1 /dev/block/$DEVNAME
            mount /vendor; awk '$5 == "/vendor" { print $9 }' /proc/self/mountinfo
        """)  # fmt: skip
    assert printed == ["kernel", "/dev/block/mapper/vendor"]


def test_blkid_gives_the_fstabs_type_for_a_volume_and_none_for_raw_data(device):
    script = "blkid -o value -s TYPE /dev/block/system; blkid /dev/block/boot || setenforce 0"
    assert shell(device, script) == ["ext4"]


@needs("mke2fs")
def test_mke2fs_makes_an_image_of_so_many_blocks(device):
    printed = shell(device, """
        cd /tmp; mke2fs -b 4096 a 1024; stat -c %s a; e2fsck -y a
        exec 2>&1; mke2fs b 1x || mkfs.f2fs a || mke2fs || :
    """)  # fmt: skip
    assert printed == [
        str(4 * MIB),
        "the file system in an image file was not checked: a virtual device has no fsck",
        "mke2fs: invalid size 1x",
        "mkfs.f2fs: the sandbox does not support making f2fs in an image file",
        "mke2fs: name a partition or an image file",
    ]


def test_libselinux_finds_its_file_system(device):
    script = "stat -f -c %t /sys/fs/selinux; echo u:r:a:s0 > /sys/fs/selinux/context; getenforce"
    assert shell(device, script) == ["f97cff8c", "Permissive"]


def test_twrp_is_told_from_other_recoveries(device):
    script = "[ -d /twres ] && [ -f /etc/twrp.fstab ] && grep -l TWRP /sbin/recovery /tmp/*.log"
    assert shell(device, f"echo line >> /tmp/recovery.log; {script} || echo no") == ["no"]
    device.files.remove("/tmp/recovery.log")
    device.recovery = RecoveryBuild(kind=RecoveryKind.TWRP)
    assert shell(device, script) == ["/sbin/recovery", "/tmp/recovery.log"]
