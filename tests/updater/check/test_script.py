import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edify.errors import ScriptSyntaxError
from edify.parser import parse
from edify.salvage import MAX_SYNTAX_ERRORS
from tests.support.devices import MOUNT_SYSTEM
from updater.check.script import MAX_FINDINGS_OF_A_RULE, check_script

ANSWERS = Path(__file__).parents[2] / "edify" / "aosp_answers.jsonl"
BOOT = '"/dev/block/by-name/boot"'


def check(source, **options):
    return check_script(source if isinstance(source, bytes) else source.encode(), "s", **options)


def places(source, **options):
    return [(one.line, one.code) for one in check(source, **options)]


def test_syntax_is_reported_exactly_where_aosp_rejects_the_text():
    for case in map(json.loads, ANSWERS.read_text().splitlines()):
        rejected = case["outcome"] == "syntax" and "unknown function" not in case["diagnostic"]
        codes = [one.code for one in check(bytes.fromhex(case["script_hex"]))]
        assert ("syntax" in codes) == rejected, case["name"]


PIECES = [
    *(b"if ", b"then", b" else ", b"endif", b"(", b")", b";", b",", b'"', b"\n", b"\r\n", b" "),
    *(b"!", b"==", b"||", b"+", b"#", b"\0", b"%A%", b"//", b"\xef\xbb\xbf", "“".encode(), b"\\r"),
    *(b"mount(", b"set_perm(", b"show_progress(", b"ifelse(", b"format(", b"755", b'"/system/x"'),
]


@given(st.lists(st.sampled_from(PIECES), max_size=25).map(b"".join))
def test_any_text_gets_the_parsers_verdict_and_real_places(source):
    findings = check(source, android=4.4)
    try:
        parse(source, "s")
    except ScriptSyntaxError:
        assert findings[0].code == "syntax"
    else:
        assert all(one.code != "syntax" for one in findings)
    assert all(one.line >= 1 and one.column >= 1 and one.hint for one in findings)


def test_a_finding_has_its_place_a_caret_a_hint_and_a_code():
    (found,) = check('ui_print("a");\n  ui_prnt("b"); ui_prnt("c");\n')
    assert str(found).splitlines() == [
        's:2:3: error: unknown function "ui_prnt" (2 calls) [unknown-function]',
        '    ui_prnt("b"); ui_prnt("c");',
        "    ^~~~~~~",
        '  hint: did you mean "ui_print"? Or, if it is a vendor\'s, pass --stub ui_prnt or install '
        "a plug-in that has it",
    ]


def test_one_run_goes_past_every_syntax_error():
    source = (
        'ui_print("a);\r\nui_print("b");\r\nui_print("b") ui_print(c);\r\n'
        "ui_print(%NAME%);\r\n// note\r\n"
        'if getprop("a") = "b" then\r\n  ui_print("c");\r\nendif;\r\nunmount();\r\nnope();\r\n'
    )
    found = [(one.line, one.kind or one.code) for one in check(source)]
    assert found == [
        (1, "missing-quote"),
        (2, "crlf"),
        (3, "missing-semicolon"),
        (4, "placeholder"),
        (5, "foreign-comment"),
        (6, "bad-character"),
        (9, "argument-count"),
        (10, "unknown-function"),
    ]


def test_a_statement_that_could_not_be_read_causes_no_false_warning():
    assert places('mount("ext4", \'EMMC\', "x", "/system");\ndelete("/system/a");') == [
        (1, "syntax")
    ]


def test_syntax_errors_stop_at_a_limit():
    assert len(check("ui_print(a b);\n" * 200)) == MAX_SYNTAX_ERRORS


def test_a_flood_of_one_finding_hides_no_other():
    codes = [code for _, code in places("set_perm(0, 0, 755, /tmp);" * 1100 + "nope()")]
    assert codes == ["decimal-mode"] * MAX_FINDINGS_OF_A_RULE + ["unknown-function"]


def test_our_own_limit_is_no_syntax_error():
    assert places("!" * 5000 + "a") == [(1, "limit")]


@pytest.mark.parametrize(
    ("source", "code", "words"),
    [
        ('ui_print("a"); "ui_print(b);', "ignored-text", "never closed"),
        ("ui_print(a);\0ui_print(b);", "ignored-text", "NUL"),
        ("ui_print(a);".encode("utf-16-le"), "ignored-text", "UTF-16"),
        (r'ui_print("a\x00b")', "escape", "ends this string"),
        (r'ui_print("a\r\n")', "escape", "backslash stays"),
        ("concat(, a)", "leading-comma", "no argument"),
        ('less_than_int(getprop("a"), 010)', "leading-zero", "decimal here: 10"),
        ('assert(run_program("/a"))', "fixed-condition", "even when the program fails"),
        ('set_perm(0, 0, 0755, "/tmp/a") || abort()', "fixed-condition", "even when it succeeds"),
        ("if 0 then abort() endif", "fixed-condition", "0 is true"),
        ("wipe_cache; ui_print(a)", "no-effect", "only text"),
        ("ui_print(a); wipe_cache;", "no-effect", "only text"),
        ('getprop("a") == "b"; ui_print(a)', "no-effect", "nothing looks"),
        ('assert(!getprop("a") == "b")', "precedence", "before the comparison"),
        ('set_perm(0, 0, 6755, "/tmp/su")', "decimal-mode", "sets 05143"),
        ('set_metadata_recursive("/tmp", "fmode", 644)', "decimal-mode", "sets 01204"),
        ('package_extract_dir("a", "/system")', "unmounted", "/system is not mounted"),
        (MOUNT_SYSTEM + 'unmount("/system"); symlink(a, "/system/b")', "unmounted", "/system"),
        ("show_progress(0.6, 0); if a then show_progress(0.5, 0) endif", "progress-total", "1.1"),
        (f"package_extract_file(a, {BOOT}); ui_print(a)", "unchecked-write", "still succeeds"),
        ('write_raw_image("/tmp/a", "boot");', "unchecked-write", "write_raw_image"),
    ],
)
def test_warnings(source, code, words):
    (found,) = check(source)
    assert (found.severity, found.code) == ("warning", code)
    assert words in found.message


@pytest.mark.parametrize(
    "source",
    [
        'set_perm(root, 0, 0755, "/tmp/a")',
        'set_perm(0, 0, 0789, "/tmp/a")',
        'less_than_int("1.5", getprop("a"))',
        'set_progress("0,5")',
    ],
)
def test_numbers_that_abort_are_errors(source):
    assert [(one.severity, one.code) for one in check(source)] == [("error", "bad-number")]


@pytest.mark.parametrize(
    "source",
    [
        r'ui_print("\_/ \\r")',
        'assert(run_program("/a") == "0", (!getprop("a")) == "t")',
        'set_perm(1000, 2000, 0755, "/tmp/a"); set_perm(0, 0, 420, "/tmp/a")',
        MOUNT_SYSTEM + 'if a then unmount("/system"); abort() endif; delete("/system/a")',
        MOUNT_SYSTEM + 'delete("/vendor/a", "/cache/a", "/systemless")',
        'run_program("/sbin/mount", "/data"); delete("/data/a")',
        'is_mounted("/system") || mount("MTD", "system", "/system"); delete("/system/a")',
        "if a then show_progress(0.9, 0) else show_progress(0.8, 0) endif",
        f"package_extract_file(a, {BOOT}) || abort(); package_extract_file(a, /dev/null)",
    ],
)
def test_sound_scripts_have_no_findings(source):
    assert check(source) == []


def test_the_stub_that_is_suggested_gives_what_the_script_wants():
    source = 'assert(x.verify("a") == "1")'
    assert "--stub x.verify=1 " in check(source)[0].hint
    assert check(source, stubs={"x.verify"}) == []


@pytest.mark.parametrize(
    ("source", "has_it", "lacks_it"),
    [
        ('set_perm(0, 0, 0644, "/tmp/a")', [1.6, 4.4], [5]),
        ('set_metadata("/tmp/a")', [4.4, 7.1], [4.3, 8]),
        ('package_extract_dir(a, "/tmp")', [8], [8.1]),
        ('run_program("/a")', [2, 14], [1.6]),
        ("mount(a, b, /c)", [2.2], [2.3]),
        ("mount(a, b, c, /d, e)", [5], [4.4]),
        ("format(ext4, b, c, 0)", [4], [2.3, 4.1]),
        ("update_dynamic_partitions(a, b)", [], [9, 14]),
    ],
)
def test_releases(source, has_it, lacks_it):
    for release in has_it:
        assert check(source, android=release) == []
    for release in lacks_it:
        assert places(f"{source};\n{source}", android=release) == [(1, "android-release")]
