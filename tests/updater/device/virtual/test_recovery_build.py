import pytest

from tests.support.commands import run
from updater.device.virtual.device import VirtualDevice
from updater.releases import RecoveryBuild, RecoveryKind


@pytest.mark.parametrize(
    ("options", "said", "release"),
    [
        ([], RecoveryBuild(), None),
        (["--prop=ro.build.version.sdk=25"], RecoveryBuild(), 7.1),
        (["--prop=ro.build.version.sdk=35", "--recovery=TWRP"], RecoveryBuild(None, "twrp"), 15),
        (["--prop=ro.build.version.release=9", "--android=4.4.2"], RecoveryBuild(4.4), 4.4),
    ],
)
def test_a_device_keeps_its_release_and_its_kind(tmp_path, options, said, release):
    run("recovery", "init", tmp_path, *options)
    with VirtualDevice.open(tmp_path) as device:
        assert (device.recovery, device.android) == (said, release)


def test_what_a_run_says_reaches_its_updater_and_is_not_stored(phone):
    said = RecoveryBuild(11, RecoveryKind.AOSP)
    with VirtualDevice.open(phone.folder) as device:
        device.recovery = said
        with device.lent_in_process() as borrowed:
            assert borrowed.recovery == said
    with VirtualDevice.open(phone.folder) as device:
        assert device.recovery == RecoveryBuild()
