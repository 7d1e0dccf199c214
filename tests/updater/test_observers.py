import hashlib

from tests.support.devices import MOUNT_SYSTEM
from updater.patch.bsdiff import make_bsdiff


def test_a_trace_has_each_call_with_its_line_arguments_and_result(phone):
    script = 'ifelse("", abort(), sha1_check(package_extract_file(a), 0));\nassert(abort("no"));'
    assert phone.run_script(script, {"a": "abc"}, trace=True).printed == [
        '+ line 1:     package_extract_file("a") = <blob of 3 bytes>',
        '+ line 1:   sha1_check(<blob of 3 bytes>, "0") = ""',
        '+ line 1: ifelse("", <not evaluated>, "") = ""',
        '+ line 2:   abort("no") ends the script',
        "+ line 2: assert(<not evaluated>) ends the script",
        "no",
    ]


def test_traps_are_warned_of_as_the_script_runs(phone):
    run = phone.run_script('set_perm(0, 0, 755, "/tmp");\n"ui_print(lost);')
    assert run.status == 0
    assert [text[:25] for text in run.warnings] == [
        "line 2: this string is ne",
        "line 1: the mode 755 is d",
    ]


def test_a_missing_entry_that_the_script_allows_for_is_no_error(phone):
    run = phone.run_script('package_extract_file("optional", "/tmp/a") || ui_print("none")')
    assert (run.status, run.explanation) == (0, "")


def test_a_script_for_android_4_0_or_earlier_goes_past_a_failed_set_perm(phone):
    script = 'set_perm(0, 0, 0755, "/system/gone"); ui_print("done");'
    assert phone.run_script(MOUNT_SYSTEM + script).status == 7
    run = phone.run_script('mount("MTD", "system", "/system");' + script)
    assert (run.status, run.printed) == (0, ["done"])
    assert "/system/gone: No such file" in run.warnings[0]


def test_apply_patch_takes_a_patch_file_as_android_2_1_did(phone):
    old, new = b"old contents", b"newer contents"
    before, after = (hashlib.sha1(data).hexdigest() for data in (old, new))
    phone.write("/system/file", old)
    script = f"""{MOUNT_SYSTEM} package_extract_dir("patch", "/tmp/patchtmp");
        assert(apply_patch("/system/file", "-", {after}, 14, {before}:/tmp/patchtmp/file.p));"""
    assert phone.run_script(script, {"patch/file.p": make_bsdiff(old, new)}).status == 0
    assert phone.read("/system/file") == new
