def test_a_factory_reset_goes_through_the_bcb(phone, tmp_path):
    (tmp_path / "photo").write_text("private")
    phone("push", tmp_path / "photo", "/data/photo")

    assert "Data wipe complete" in phone("request", "--wipe_data").text

    assert "/data/photo" not in phone.tree("/data")
    assert b"from the BCB: --wipe_data" in phone.read("/cache/recovery/last_log")


def test_a_wrong_argument_is_refused_before_the_restart(phone):
    assert "--wipe-data" in phone("request", "--wipe-data", status=2).text
    assert "BCB: empty" in phone("status").text
