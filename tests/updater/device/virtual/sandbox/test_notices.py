"""What a run tells beside its exit status."""

from tests.support.programs import needs_sandbox, remarks
from updater.releases import RecoveryBuild, RecoveryKind

pytestmark = needs_sandbox


def test_commands_that_fail_with_a_message_are_listed(device):
    found = remarks(device, """
        cp /absent /tmp/a; echo x > /no/such; getprop() { :; }; setprop ro.product.device b
        grep -q absent /default.prop; rm /absent 2> /dev/null; echo warning: none >&2; (exit 3)
        dd if=/dev/zero of=/dev/null count=1
    """)  # fmt: skip
    assert {kind for kind, _, _ in found} == {"failed_command"}
    assert [subject.split()[0] for _, subject, _ in found] == ["cp", "/sbin/sh", "setprop"]
    assert found[0][1:] == (
        "cp /absent /tmp/a",
        "cp: can't stat '/absent': No such file or directory",
    )
    assert "can't create /no/such" in found[1][2]


def _gaps(device, script, status=0):
    return [each[:2] for each in remarks(device, script, status) if each[0] != "failed_command"]


def test_a_tool_that_recoveries_have_is_a_gap_and_a_misspelt_one_is_not(device):
    script = "sgdisk 2> /dev/null; /sbin/parted; busybox lsof; cpp; /tmp/zip; true"
    assert _gaps(device, script) == [
        ("missing_tool", name) for name in ("sgdisk", "parted", "lsof")
    ]
    device.recovery = RecoveryBuild(kind=RecoveryKind.AOSP)
    assert _gaps(device, script) == [("missing_tool", "lsof")]


def test_looking_for_a_tool_is_a_gap_only_if_the_program_then_fails(device):
    assert _gaps(device, "command -v zip || true") == []
    assert _gaps(device, "command -v zip || exit 1", 1) == [("missing_tool", "zip")]
    assert _gaps(device, "command -v zip; cd /tmp; touch $(seq 60); exit 1", 1) == []
    own = "echo : > /tmp/zip; chmod +x /tmp/zip; PATH=$PATH:/tmp; zip; exit 1"
    assert _gaps(device, own, 1) == []
    assert _gaps(device, "ln -s toolbox /sbin/lsof; exit 1", 1) == []


def test_hardware_and_options_that_we_lack_are_gaps(device):
    found = _gaps(device, "cat /dev/block/sda /dev/absent; sed -z p /default.prop; true")
    assert found == [("unsupported", "/dev/block/sda"), ("unsupported", "sed")]
