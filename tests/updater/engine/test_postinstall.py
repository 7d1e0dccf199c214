import pytest

from tests.support.commands import needs
from tests.support.images import ext4_image
from tests.support.payloads import Payload, Watcher, ab_phone, apply, boot_control, full, noise
from tests.support.programs import ARM_PROGRAM, needs_sandbox
from updater.base.sizes import MIB
from updater.engine.status import Status

pytestmark = [needs_sandbox, needs("mke2fs")]


@pytest.fixture
def phone(make_phone):
    return ab_phone(make_phone, {"system": (2 * MIB, "main")})


def with_program(phone, program, **fields):
    tree = phone.scratch / "tree"
    (tree / "bin").mkdir(parents=True)
    (tree / "build.prop").write_text("ro.build.id=FROM_THE_IMAGE\n")
    (tree / "bin/finish").write_bytes(program)
    (tree / "bin/finish").chmod(0o755)
    image = ext4_image(phone.scratch / "system.img", tree, size="2M").read_bytes()
    fields = {"run_postinstall": True, "postinstall_path": "bin/finish", **fields}
    return Payload(phone.key, full("system", image, step=512, filesystem_type="ext4", **fields))


def test_the_program_runs_from_the_new_slot_and_reports_progress(phone):
    script = b"""#!/system/bin/sh
        echo "global_progress 0.5" >/proc/self/fd/$2
        echo "slot $1 has $(cat /postinstall/build.prop)"
        ! touch /postinstall/new"""
    result = apply(phone, with_program(phone, script), observer=(watcher := Watcher()))
    assert result.code == 0, result.message
    assert (Status.FINALIZING, 0.5) in watcher.statuses
    assert any("slot 1 has ro.build.id=FROM_THE_IMAGE" in line for line in watcher.log)
    phone("reboot")
    assert phone.status()["properties"]["ro.build.id"] == "FROM_THE_IMAGE"


@pytest.mark.parametrize(("status", "code"), [(1, 5), (3, 19), (4, 43)])
def test_a_failure_prevents_the_switch(phone, status, code):
    result = apply(phone, with_program(phone, b"#!/sbin/sh\necho no good\nexit %d" % status))
    assert (result.code, "no good" in result.message) == (code, True)
    assert not boot_control(phone).b.bootable


def test_an_optional_failure_is_a_warning(phone):
    result = apply(phone, with_program(phone, ARM_PROGRAM, postinstall_optional=True))
    assert (result.code, "bin/finish" in result.warnings[0]) == (0, True)


def test_a_program_that_cannot_run_here_is_skipped_only_on_request(phone):
    payload = with_program(phone, ARM_PROGRAM)
    result = apply(phone, payload)
    assert (result.code, result.message.count("--skip-programs")) == (5, 1)
    for result in (
        apply(phone, payload, skip_programs=True),
        apply(phone, payload, payload.headers(RUN_POST_INSTALL="0")),
    ):
        assert (result.code, "bin/finish" in result.skipped[0]) == (0, True)
        assert "--skip-programs" not in result.skipped[0]


@pytest.mark.parametrize(("path", "code"), [("../sbin/sh", 5), ("/sbin/sh", 5), ("postinst", 63)])
def test_a_path_outside_and_a_partition_with_no_files(phone, path, code):
    part = full("system", noise(8), run_postinstall=True, postinstall_path=path)
    assert apply(phone, Payload(phone.key, part)).code == code


def test_an_optional_step_must_mount_all_the_same(phone):
    part = full("system", noise(8), run_postinstall=True, postinstall_optional=True)
    payload = Payload(phone.key, part)
    assert apply(phone, payload).code == 63
    result = apply(phone, payload, payload.headers(RUN_POST_INSTALL="0"))
    assert (result.code, "(63)" in result.warnings[0]) == (0, True)
