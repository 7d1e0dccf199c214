import random

import pytest

from tests.support.commands import run
from tests.support.programs import needs_sandbox, shell
from updater.base.sizes import MIB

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


def test_the_shell_obeys_path_and_has_echo_e(device):
    printed = shell(device, r"""
        mkdir /tmp/bin; for name in cp sh mkdir; do echo "echo my $name" > /tmp/bin/$name; done
        chmod +x /tmp/bin/*; PATH=/tmp/bin:$PATH
        cp; sh; mkdir; command -v cat; echo -e 'a\tb'
    """)  # fmt: skip
    assert printed == ["my cp", "my sh", "my mkdir", "/sbin/cat", "a\tb"]


def test_comm_and_split(device):
    printed = shell(device, r"""
        cd /tmp; printf '1\n10\n9\n' > a; printf '10\n2\n' > b
        comm a b; comm -23 - b < a
        seq 5 | split -l 2 - l; cat a | split -b 3 -d -a 1 - p; wc -c l?? p? | xargs
    """)  # fmt: skip
    assert printed[:6] == ["1", "\t\t10", "\t2", "9", "1", "9"]
    assert printed[6] == "4 laa 4 lab 2 lac 3 p0 3 p1 1 p2 17 total"


def test_labels_are_listed_and_copied(device):
    printed = shell(device, """
        cd /tmp; mkdir d; echo > d/f; chcon u:object_r:x:s0 d/f; chown shell d/f
        cp -r --preserve=a d e; ls -Z e; ls -lZ e/f
    """)  # fmt: skip
    assert printed[0] == "u:object_r:x:s0 f"
    assert printed[1].split()[2:5] == ["shell", "root", "u:object_r:x:s0"]


def test_options_of_other_builds_of_the_commands(device):
    printed = shell(device, """
        exec 2> /dev/null; cd /tmp; ln -s /default.prop link; ln -s absent broken
        readlink -e link; readlink -e broken || echo none; timeout -t 1 -s KILL sleep 60 || echo $?
    """)  # fmt: skip
    assert printed == ["/default.prop", "none", "137"]


def test_tar_detects_compression(device):
    script = (
        "cd /tmp; echo in > f; tar c f | gzip > a; tar c f | bzip2 > b; tar xOf a; tar -xO -f b"
    )
    assert shell(device, script) == ["in", "in"]


def test_images_are_flashed_and_dumped_by_name(device):
    script = "echo k > /tmp/a; flash_image boot /tmp/a; dump_image boot /tmp/b; head -n 1 /tmp/b"
    assert shell(device, f"{script}; erase_image boot; tr -d '\\0' < /dev/block/boot") == ["k"]


def test_resetprop_and_pkill(device):
    script = "resetprop ro.product.device other; getprop ro.product.device"
    assert shell(device, script) == ["other"]
    shell(device, "sleep 600 & until pkill sleep; do :; done; wait $!", status=143)


@pytest.mark.parametrize(
    "operands",
    [
        "if=in", "< in", "bs=1k count=4096 skip=512 seek=256 if=in", "bs=300 count=9000 if=in",
        "count=4097 if=in", "seek=6", "bs=512 conv=sync if=in",
    ],
)  # fmt: skip
def test_a_long_dd_copies_what_the_hosts_does(device, tmp_path, operands):
    data = random.Random(0).randbytes(5 * MIB + 77 if "sync" not in operands else 777)
    (tmp_path / "in").write_bytes(data)
    device.files.write("/tmp/in", [data])
    run("sh", "-c", f"cat in | busybox dd {operands} of=out", cwd=tmp_path)
    shell(device, f"cd /tmp; cat in 2> /dev/null | dd {operands} of=out")
    assert device.files.read_bytes("/tmp/out") == (tmp_path / "out").read_bytes()
