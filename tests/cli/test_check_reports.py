"""How `edify check` reports, and what it leaves out on request."""

import json
import re
from pathlib import Path

import pytest

from edify.formatter import format_script
from tests.support.commands import needs, run
from tests.support.devices import write_zip
from tests.support.terminal import Terminal
from updater.check.codes import CODES
from updater.check.package import check_path
from updater.check.script import check_script

WRITE = 'write_raw_image("/tmp/a", "boot");'
MODE = 'set_perm(0, 0, 755, "/tmp/a");'


def found_in(script):
    return [(one.line, one.code) for one in check_script(script.encode(), "s")]


@pytest.mark.parametrize(
    ("script", "left"),
    [
        (f"{MODE}  # edify: ignore decimal-mode\n{MODE}\n", [(2, "decimal-mode")]),
        (f"# edify: ignore decimal-mode -- why\n\n{MODE}\n{MODE}\n", [(4, "decimal-mode")]),
        (f"{MODE} {WRITE} #Edify:Ignore[DECIMAL_MODE, unchecked-write]\n", []),
        (f"{MODE}  # edify: ignore\n", []),
        (f"{MODE}  # edify: ignore unmounted\n", [(1, "decimal-mode")]),
        (f'ui_print("# edify: ignore"); {MODE}\n', [(1, "decimal-mode")]),
        (f"# edify: ignore\nif getprop(a) then\n{MODE}\nendif\n", [(3, "decimal-mode")]),
        ("concat(\nnope(), # edify: ignore\nnor());\n", [(3, "unknown-function")]),
        (f"{WRITE} # edify: ignore\n{WRITE}\n{WRITE}\nui_print(a);", [(2, "unchecked-write")]),
        ("ui_print(a) ui_print(b); # edify: ignore\n", [(1, "syntax")]),
        ("ui_print(a);\n# edify: the language\n# modify: ignore it\n# edify: ignore\n", []),
    ],
)
def test_a_comment_silences_one_line(script, left):
    assert found_in(script) == left


@pytest.mark.parametrize(
    ("comment", "meant"),
    [
        ("edify: ignore decimal-mod", "decimal-mode"),
        ("edify: ignroe decimal-mode", "edify: ignore"),
        ("edfiy: ignore decimal-mode", "edify: ignore"),
        ("edify: disable=decimal-mode", "edify: ignore"),
    ],
)
def test_a_misspelt_comment_says_what_was_meant(comment, meant):
    mode, typo = check_script(f"{MODE} # {comment}\n".encode(), "s")
    assert (mode.code, typo.code) == ("decimal-mode", "bad-comment")
    assert f'did you mean "{meant}"' in typo.message


@pytest.mark.parametrize("form", ["{} # edify: ignore\n", "# edify: ignore\n{}\n"])
def test_a_comment_still_holds_once_its_line_is_wrapped(form):
    long = f'set_metadata("/tmp/{"a" * 70}", uid, 0, mode, 755, selabel, "{"b" * 70}");'
    formatted = format_script(form.format(long).encode(), "s")[0].decode()
    assert ",\n    mode" in formatted
    assert found_in(formatted) == []


def test_unchecked_writes_are_one_finding():
    (found,) = check_script(f"{WRITE}\n".encode() * 40 + b"ui_print(a)", "s")
    assert (found.line, "(40 such writes)" in found.message) == (1, True)


@pytest.mark.parametrize("others", [0, 500])
def test_a_misspelt_entry_gets_the_nearest(tmp_path, others):
    entries = {"system/app/Clock.apk": ""} | {f"system/lib/{n}.so": "" for n in range(others)}
    script = 'package_extract_file("system/app/Clok.apk", a); package_extract_file(zzz, a);'
    near, far = check_path(write_zip(tmp_path / "p.zip", script, entries))
    assert ('"system/app/Clock.apk"' in near.hint, "it has" in far.hint) == (True, False)


def test_ignoring_a_code(tmp_path):
    (tmp_path / "s").write_text(f"nope(); {MODE}")
    done = run("edify", "check", "s", "--ignore=unknown-function,decimal-mode", cwd=tmp_path)
    assert done.text == "0 errors, 0 warnings, 2 ignored\n"
    done = run("edify", "check", "s", "--ignore=unknown-func", cwd=tmp_path, status=2)
    assert 'did you mean "unknown-function"' in done.text


def test_every_code_in_the_manual_can_be_named():
    root = Path(__file__).parents[2]
    pages = "".join(page.read_text() for page in root.glob("docs/**/findings.md"))
    tables = re.sub(r"(?ms)^\| `kind`.*?^$", "", pages)
    documented = set(re.findall(r"(?m)^\| `([a-z-]+)` \|", tables))
    assert len(documented) > 20
    assert documented <= CODES.keys()


def test_sarif_and_github_keep_a_scripts_text_as_text(tmp_path):
    (tmp_path / "a b,c").write_text('\nui_print("é"); "x%\\n::stop-commands::"();\n')
    check = "edify", "check", "a b,c", "--format"
    (line,) = run(*check, "github", cwd=tmp_path, status=1).text.splitlines()
    assert line.startswith("::error file=a b%2Cc,line=2,endLine=2,col=16,endColumn=39,title=")
    assert '"x%25%0A::stop-commands::"' in line
    (sarif,) = json.loads(run(*check, "sarif", cwd=tmp_path, status=1).stdout)["runs"]
    (result,) = sarif["results"]
    assert result["ruleId"] == sarif["tool"]["driver"]["rules"][0]["id"] == "unknown-function"
    assert result["locations"][0]["physicalLocation"] == {
        "artifactLocation": {"uri": "a%20b%2Cc"},
        "region": {"startLine": 2, "startColumn": 16, "endLine": 2, "endColumn": 39},
    }
    (failed,) = json.loads(run(*check, "sarif", status=2).stdout)["runs"]
    assert (failed["invocations"][0]["executionSuccessful"], "results" in failed) == (False, False)


@pytest.mark.parametrize(("verb", "word"), [("check", "error:"), ("run", "FAILED:")])
def test_colour_is_for_a_terminal_that_wants_it(tmp_path, verb, word):
    (tmp_path / "s").write_text("nope();")
    for no_colour, colour in ("", "red"), ("1", "default"):
        env = {"NO_COLOR": no_colour, "FORCE_COLOR": ""}
        with Terminal("edify", verb, tmp_path / "s", columns=300, env=env) as terminal:
            assert terminal.finish() == 1
            row = next(number for number, line in enumerate(terminal.lines) if word in line)
            assert terminal.screen.buffer[row][terminal.lines[row].index(word)].fg == colour


@needs("shellcheck")
def test_a_shell_installer_goes_through_shellcheck(tmp_path):
    (tmp_path / "secret").write_text("if then\n")
    (tmp_path / ".shellcheckrc").write_text("external-sources=true\ndisable=SC2164\n")
    installer = "#!/sbin/sh\n. ./secret\n\techo é; cd /a\ncd /b\n[ a == $1 ]\n".encode()
    entries = {"tools/a.sh": "rm -rf /$1\n", "b.sh": "#!/usr/bin/python\nif (", "c.sh": "\0("}
    write_zip(tmp_path / "p.zip", "#", entries, updater=installer)

    def found(*words):
        report = json.loads(run("edify", "check", "--json", "p.zip", *words, cwd=tmp_path).stdout)
        return [(one["kind"], one["line"], one["column"]) for one in report]

    assert found() == [("SC2164", 3, 10), ("SC2115", 1, 8)]
    assert found("--ignore=sc2164") == [("SC2115", 1, 8)]
    assert found("--ignore=shellcheck") == []
