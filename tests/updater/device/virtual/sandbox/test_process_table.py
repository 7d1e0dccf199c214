from tests.support.programs import SCRIPT, needs_sandbox, shell

pytestmark = needs_sandbox


def test_a_script_can_read_its_own_command_line(device):
    printed = shell(device, "xargs -0 echo < /proc/$$/cmdline; tr '\\0' ' ' < /proc/self/cmdline")
    assert printed == [f"/sbin/sh {SCRIPT}", f"/sbin/sh {SCRIPT} "]


def test_ps_lists_the_sandbox_below_its_parent_and_nothing_of_the_host(device):
    printed = shell(device, "ps -o pid,args; echo $PPID", parent=["/tmp/updater", "3"])
    assert printed[1].split() == ["1", "/tmp/updater", "3"]
    assert printed[-1] == "1"
    assert all(SCRIPT in line or "ps -o" in line for line in printed[2:-1])


def test_a_process_that_is_not_in_the_sandbox_has_no_folder(device):
    assert shell(device, "[ -e /proc/999 ] || [ -e /proc/1/environ ] || echo none") == ["none"]


def test_a_process_has_a_name_a_status_and_descriptors(device):
    printed = shell(device, "cd /proc/$$; ls | xargs; cat comm; grep PPid status; ls fd/ | head -1")
    assert printed == [
        "attr cmdline comm exe fd mountinfo mounts stat status",
        "sh",
        "PPid:\t1",
        "0",
    ]


def test_pgrep(device):
    printed = shell(device, """
        pgrep -l -x recovery; pgrep zygote || echo "none $?"; busybox pgrep -f '^/sbin/rec'
    """)  # fmt: skip
    assert printed == ["1 recovery", "none 1", "1"]
