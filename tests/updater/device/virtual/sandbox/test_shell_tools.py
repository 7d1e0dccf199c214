from tests.support.programs import needs_sandbox, shell

pytestmark = needs_sandbox


def test_install(device):
    shell(device, """
        cd /tmp; echo one > a; echo two > 'b c'
        install -D -g shell -o system -m 4750 a deep/er/tool
        install -d -m 700 made; busybox install a 'b c' made; install -m644 -t deep a
    """)  # fmt: skip
    tool = device.files.info("/tmp/deep/er/tool")
    assert (tool.uid, tool.gid, tool.mode) == (1000, 2000, 0o4750)
    modes = [device.files.info(f"/tmp/{path}").mode for path in ("made", "made/b c", "deep/a")]
    assert modes == [0o700, 0o755, 0o644]
    assert device.files.read_bytes("/tmp/made/b c") == b"two\n"


def test_install_fails_for_a_missing_file(device):
    assert "absent" in shell(device, "install /tmp/absent /tmp/b", status=1)[0]


def test_printenv_and_nohup(device):
    printed = shell(device, "A='x y' nohup printenv A; printenv UNSET || printenv | grep ^HOME")
    assert printed == ["x y", "HOME=/"]
