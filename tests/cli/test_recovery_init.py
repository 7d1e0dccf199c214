import json

import pytest

from keys.signing import key_paths
from tests.support.commands import run
from tests.support.firmware import tree
from updater.base.sizes import GIB, MIB
from updater.package.layout import UPDATER_SCRIPT

ALWAYS = {"misc", "cache", "userdata", "metadata"}


def init(tmp_path, *arguments):
    run("recovery", "init", tmp_path / "device", *arguments)
    done = run("recovery", "status", "--json", env={"RECOVERY_DEVICE": tmp_path / "device"})
    status = json.loads(done.stdout)
    return status, {partition["name"]: partition for partition in status["partitions"]}


def test_the_default_device_is_whole_and_small(tmp_path):
    status, partitions = init(tmp_path)
    assert set(partitions) == ALWAYS | {"boot", "recovery", "system", "vendor"}
    assert (status["slot"], status["keys"], status["last_install"]) == (None, [], None)
    assert sum(path.stat().st_blocks * 512 for path in tmp_path.rglob("*")) < MIB


def test_slots_groups_keys_and_properties(tmp_path, release_key):
    status, partitions = init(
        tmp_path,
        *("--ab", "--partition=boot=2M", "--partition=system=1G:main", "--group=main=2G"),
        *("--prop", "a=b=c", "--key", key_paths(release_key)[1]),
    )
    assert set(partitions) == ALWAYS | {"boot_a", "boot_b", "system_a", "system_b", "super"}
    assert partitions["system_b"] == {"name": "system_b", "size": GIB, "group": "main_b"}
    assert (status["slot"], status["properties"]["a"], len(status["keys"])) == ("a", "b=c", 1)


def test_an_fstab_brings_its_partitions(tmp_path):
    fstab = tmp_path / "fstab"
    fstab.write_bytes(b"/efs ext4 /dev/block/mmcblk0p1\r\n/data ext4 /dev/block/mmcblk0p2\r\n")
    assert set(init(tmp_path, "--fstab", fstab, "--partition=boot=1M")[1]) == ALWAYS | {
        "efs",
        "boot",
    }


@pytest.mark.parametrize(
    ("arguments", "status", "complaint"),
    [
        (["--partition=boot=big"], 2, "is not a size"),
        (["--partition=boot"], 2, "KEY=VALUE"),
        (["--partition=../x=1M"], 1, "cannot name a partition"),
        (["--partition=a=1M", "--partition=a=2M"], 1, "given twice"),
        (["--partition=misc=1K"], 1, "hold the BCB"),
        (["--partition=a=9M:g", "--group=g=8M"], 1, "group"),
        (["--partition=a=64M:g", "--super=8M"], 1, "super"),
        (["--key", __file__], 1, "test_recovery_init.py"),
    ],
)
def test_a_bad_request_leaves_no_folder(tmp_path, arguments, status, complaint):
    assert complaint in run("recovery", "init", tmp_path / "d", *arguments, status=status).text
    assert not (tmp_path / "d").exists()


def test_a_folder_in_use_is_left_alone(tmp_path):
    (tmp_path / "mine").write_text("x")
    assert "already holds" in run("recovery", "init", tmp_path, status=1).text
    assert [path.name for path in tmp_path.iterdir()] == ["mine"]


def test_with_no_device_a_command_says_how_to_make_one(tmp_path):
    assert "recovery init DIR" in run("recovery", "status", status=1).text
    assert "not a virtual device" in run("recovery", "status", "-d", tmp_path, status=1).text


def test_like_reads_the_packages_settings(tmp_path):
    settings = 'phone = "android9"\r\n[properties]\r\n"ro.a" = "file"\r\n"ro.b" = "file"\r\n'
    folder = tree(tmp_path / "zip", {UPDATER_SCRIPT: 'ui_print("a");', "edify.toml": settings})
    found = init(tmp_path, "--like", folder, "--prop=ro.b=given")[0]["properties"]
    assert (found["ro.a"], found["ro.b"], found["ro.build.version.sdk"]) == ("file", "given", "28")
    (tmp_path / "bare").mkdir()
    assert "ro.a" not in init(tmp_path / "bare", "--like", folder, "--no-config")[0]["properties"]
