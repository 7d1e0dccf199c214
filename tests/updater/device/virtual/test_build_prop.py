import errno
import os

import pytest

from tests.support.commands import needs
from tests.support.devices import BY_NAME
from tests.support.images import ext4_image
from updater.device.virtual.build_prop import read_build_prop
from updater.device.virtual.partition import HostPartition

pytestmark = needs("mke2fs")


@pytest.fixture
def image(tmp_path):
    (tmp_path / "tree").mkdir()
    (tmp_path / "tree/build.prop").write_text("ro.build.id=NEW\nro.boot.slot=b\n")
    return ext4_image(tmp_path / "system.img", tmp_path / "tree").read_bytes()


@pytest.mark.parametrize(("kept", "found"), [(None, {"ro.build.id": "NEW"}), (8192, {})])
def test_a_damaged_image_has_no_properties(phone, image, kept, found):
    phone.write(BY_NAME + "system", image[:kept])
    with phone.open() as device:
        assert read_build_prop(device, "system") == found


def test_storage_that_fails_is_not_taken_for_a_damaged_image(phone, image, monkeypatch):
    phone.write(BY_NAME + "system", image)
    read = HostPartition._read

    def failing_past_the_start(partition, offset, length):
        if offset >= 8192:
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return read(partition, offset, length)

    monkeypatch.setattr(HostPartition, "_read", failing_past_the_start)
    with phone.open() as device, pytest.raises(OSError, match=os.strerror(errno.EIO)):
        read_build_prop(device, "system")
