"""A signed wipe package erases what it lists, and nothing else does."""

import pytest

from keys.generate import generate_key
from otatools.rehearsal.scenarios import Wipe
from recovery.console import CallbackConsole
from recovery.session import Session
from recovery.system import RecoverySystem
from recovery.wipe_ab import erase_partitions, store_wipe_package
from tests.support.devices import BY_NAME, sign
from tests.support.payloads import ab_phone, apply, lines, noise
from tests.support.rehearsals import rehearse
from tests.support.virtual_ab import half_merge, incremental, virtual_ab_phone
from updater.errors import PackageError
from updater.options import RunOptions

LISTED = f"# all that matters\r\n{BY_NAME}misc\r\n\r\n{BY_NAME}boot_a\r\n{BY_NAME}userdata\r\n"


@pytest.fixture
def phone(make_phone):
    phone = ab_phone(make_phone, properties={"ro.serialno": "S1", "ro.build.tags": "release-keys"})
    for path in "/data/photo", f"{BY_NAME}boot_a", f"{BY_NAME}boot_b":
        phone.write(path, b"precious")
    return phone


def wipe_zip(phone, listed=LISTED, **changes):
    metadata = {"ota-type": "BRICK", "pre-device": "demo", "serialno": "S0|S1", **changes}
    entries = {"META-INF/com/android/metadata": lines(metadata)}
    return phone.zip(None, entries | ({"recovery.wipe": listed} if listed else {}), updater=None)


def left(phone):
    kept = [name for name in ("boot_a", "boot_b") if any(phone.read(BY_NAME + name))]
    return kept + list(phone.tree("/data"))


@pytest.mark.parametrize("way", ["reboot_wipe_ab", "install_package"])
def test_the_listed_partitions_are_erased(phone, way):
    outcome = getattr(RecoverySystem(phone.folder), way)(sign(wipe_zip(phone), phone.key))
    assert (outcome.summary, left(phone)) == ("Wipe complete", ["boot_b"])


def test_recoverys_own_list_serves_a_package_with_none(phone):
    phone.write("/etc/recovery.wipe", f"{BY_NAME}boot_b\n".encode())
    assert RecoverySystem(phone.folder).reboot_wipe_ab(sign(wipe_zip(phone, ""), phone.key)).success
    assert left(phone) == ["boot_a", "/data/photo"]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"ota-type": "AB"}, "expects BRICK"),
        ({"pre-device": "other"}, "for product other"),
        ({"serialno": "S2"}, "for serial S2"),
        ({"serialno": None}, "serial number is missing"),
        ({"listed": "# nothing\n"}, "Empty wipe ab partition list"),
        ({}, "untrusted key"),
    ],
)
def test_a_package_that_is_not_for_this_device_erases_nothing(phone, tmp_path, changes, cause):
    key = phone.key
    if not changes:
        generate_key(key := tmp_path / "other")
    outcome = RecoverySystem(phone.folder).reboot_wipe_ab(sign(wipe_zip(phone, **changes), key))
    assert (outcome.success, cause in outcome.detail) == (False, True), outcome.detail
    assert len(left(phone)) == 3


def test_no_package_and_one_too_large(phone):
    assert "misc holds none" in phone("boot", "--wipe_ab", "--wipe_package_size=99", status=1).text
    assert "needs a --wipe_package_size" in phone("boot", "--wipe_ab", status=1).text
    with pytest.raises(PackageError, match="too large"):
        RecoverySystem(phone.folder).reboot_wipe_ab(phone.zip(None, {"big": noise(5)}))
    assert len(left(phone)) == 3


def test_a_partition_that_is_absent_fails_the_wipe_and_spares_no_other(phone):
    package = sign(wipe_zip(phone, f"{BY_NAME}modem\n{LISTED}"), phone.key)
    outcome = RecoverySystem(phone.folder).reboot_wipe_ab(package)
    assert (outcome.success, "modem" in outcome.detail, left(phone)) == (False, True, ["boot_b"])


def test_snapshots_that_cannot_be_merged_do_not_stop_it(make_phone):
    phone = virtual_ab_phone(make_phone)
    assert apply(phone, incremental(phone.key)).code == 0
    half_merge(phone)
    phone.write(f"{BY_NAME}system_b-cow", b"junk")
    with phone.open() as device:
        session = Session(device, CallbackConsole(print), RunOptions())
        assert erase_partitions(session, ["userdata"]).success
    assert "An update's snapshots are lost" in session.record.text()
    assert not phone.tree("/data")


def test_it_survives_power_cuts(phone):
    package = sign(wipe_zip(phone, LISTED.replace("misc", "cache")), phone.key).read_bytes()
    with phone.open() as device:
        store_wipe_package(device, package)
    wipe = Wipe(("--wipe_ab", f"--wipe_package_size={len(package)}"))
    assert rehearse(phone.folder, [wipe], 20).verdict == "survives"
