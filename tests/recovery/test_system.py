import pytest

from recovery.system import RecoverySystem


@pytest.mark.parametrize(
    ("method", "keeps_data"), [("reboot_wipe_user_data", False), ("reboot_wipe_cache", True)]
)
def test_a_wipe_that_is_asked_for_from_python(phone, method, keeps_data):
    phone.write("/data/photo", b"x")
    phone.write("/cache/download", b"x")
    assert getattr(RecoverySystem(phone.folder), method)().success
    assert "/cache/download" not in phone.tree("/cache")
    assert ("/data/photo" in phone.tree("/data")) == keeps_data
