import pytest

from tests.support.commands import needs
from tests.support.devices import write_zip
from updater.base.sizes import MIB
from updater.check import shell
from updater.check.contents import ZipContents
from updater.package.archive import Archive


@needs("shellcheck")
def test_a_script_that_takes_too_much_memory_is_named_and_the_next_is_checked(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(shell, "MAX_MEMORY", 48 * MIB)
    installer = "#!/sbin/sh\n" + 'if [ "$a" ]; then b=$(c "$d" | e); fi\n' * 5000
    path = write_zip(tmp_path / "p.zip", "#", {"a.sh": "cd /a\nls\n"}, updater=installer)
    with Archive.open(path) as package:
        cut_short, found = shell.shell_findings(ZipContents(package))
    assert "did not check this: it needs more than 48 MiB of memory" in cut_short.message
    assert found.kind == "SC2164"


@pytest.mark.parametrize(
    ("program", "script", "why"),
    [
        ("exec sleep 9", "", "took over 0.2 seconds"),
        ("echo unknown option", "", "failed, or is older than 0.7"),
        ("", "#" * shell.MAX_SHELL_SCRIPT_SIZE, "larger than 256 KiB"),
    ],
    ids=["slow", "broken", "large"],
)
def test_a_script_that_was_not_checked_is_named(tmp_path, monkeypatch, program, script, why):
    (tmp_path / "shellcheck").write_text(f"#!/bin/sh\n{program}\n")
    (tmp_path / "shellcheck").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    if "sleep" in program:
        monkeypatch.setattr(shell, "MAX_SECONDS", 0.2)
    path = write_zip(tmp_path / "p.zip", "#", updater=f"#!/sbin/sh\n{script}")
    with Archive.open(path) as package:
        (found,) = shell.shell_findings(ZipContents(package))
    assert why in found.message
