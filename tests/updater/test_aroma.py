import pytest

from tests.support.commands import run
from tests.support.devices import MOUNT_SYSTEM, write_zip
from tests.support.programs import needs_sandbox
from tests.support.updaters import ARM_HEADER, compiled_updater
from updater.aroma.state import RESOURCES
from updater.package.bundled import AROMA_CONFIG, AROMA_INSTALLER
from updater.pipe import Verb

INSTALL = 'install("Go", "Wait", "@install");'
SCREENS = """\ufeff theme("ics"); ini_set("rom_name", "Demo"); loadlang("en.lang");
    checkbox("Apps", "", "", "apps.prop",  "Clock", "", 1,  "Extra", "", 2,  "Old", "", 3,
        "<b>Maps</b>", "", 0,  "<~mail>", "", 1);
    selectbox("Kernel", "", "", "kernel.prop",  "Stock", "", 1,  "Fast", "", 0);
    form("Look", "", "", "look.prop",  "dpi", "Density", "", "group",  "low", "Low", "", "select",
        "high", "High", "", "select.selected",  "dark", "Dark", "", "check");
"""
SHOW = """ui_print(
    file_getprop("/tmp/aroma/apps.prop", "item.0.1"),
    file_getprop("/tmp/aroma/apps.prop", "item.1.1"),
    file_getprop("/tmp/aroma/apps.prop", "item.1.2"),
    " ", file_getprop("/tmp/aroma-data/kernel.prop", "selected.0"),
    " ", file_getprop("/tmp/aroma/look.prop", "dpi"),
    file_getprop("/tmp/aroma/look.prop", "dark"));"""
PRINT_OUT = 'ui_print(file_getprop("/tmp/aroma/out", "a"));'


def install(phone, config, script, resources=(), **options):
    entries = {RESOURCES + name: data for name, data in dict(resources).items()}
    return phone.run_script(
        script, {AROMA_CONFIG: config, **entries}, updater=ARM_HEADER, **options
    )


@pytest.mark.parametrize(
    ("choices", "expected"),
    [
        ([], "101 1 high0"),
        (["maps", "Mail=0", "Fast", "Low", "Dark=1"], "110 2 low1"),
        (["apps.prop:item.0.1=0", "kernel.prop:selected.0=2"], "001 2 high0"),
    ],
)
def test_the_script_reads_the_defaults_or_what_was_chosen(phone, choices, expected):
    result = install(phone, SCREENS + INSTALL, SHOW, {"en.lang": "mail=Mail\n"}, choices=choices)
    assert (result.status, result.printed, result.warnings) == (0, [expected], [])
    assert "--choose" in result.sent(Verb.REMARK)[0]


def test_a_choice_that_no_screen_offers_is_named(phone):
    assert "--choose Mpas" in install(phone, SCREENS + INSTALL, '"t"', choices=["Mpas"]).warnings[0]


@pytest.mark.parametrize(("choices", "expected"), [([], "3"), (["Repair"], "4"), (["About"], "3")])
def test_menus_and_questions_are_followed_to_the_install(phone, choices, expected):
    config = """gotolabel("top");
        menubox("Menu", "", "", "m.prop", "Exit", "", "", "About", "", "", "Install", "", "",
            "Repair", "", "");
        if prop("m.prop", "selected") == "1" then exit() endif;
        if prop("m.prop", "selected") == "2" then viewbox("About", "", ""); goto("top") endif;
        if confirm("Leave?", "") == "yes" then back(1) endif;
        writetmpfile("out", "a=" + prop("m.prop", "selected"));"""
    assert install(phone, config + INSTALL + 'goto("top")', PRINT_OUT, choices=choices).printed == [
        expected
    ]


def test_resources_includes_variables_and_arithmetic(phone):
    config = """restotmp("logo", "copy"); setvar("v", resprop("r.prop", "k")); include("more");
        appendvar("v", resprop("r.prop", "late"));
        writetmpfile("out", "a=" + getvar("v") + readtmpfile("copy")
            + iif(cmp(cal(getdisksize("/system", "m"), "/", 2), "==", 8), "!", "?"));"""
    resources = {
        "logo": "L",
        "r.prop": "# a\n\nk=1\nimport b\nlate=9",
        "more": 'appendvar("v", eval("2"));',
    }
    assert install(phone, config + INSTALL, PRINT_OUT, resources).printed == ["12L!"]


@pytest.mark.parametrize(
    ("expression", "choices", "expected"),
    [
        ('checkviewbox("t", "", "", "Wipe", 1, "v") + getvar("v")', [], "11"),
        ('checkviewbox("t", "", "", "Wipe", 1, "v") + getvar("v")', ["Wipe=0"], ""),
        ('checkviewbox("t", "", "", "Wipe")', ["Wipe"], "1"),
        ('ini_set("k", "v") + ini_get("k") + loadlang("en.lang") + lang("mail")', [], "v1Mail"),
        ('zipprop("META-INF/com/google/android/aroma/en.lang", "mail") + read("/no")', [], "Mail"),
        ('reboot("onfinish") + ziptotmp("none", "a") + zipexec("none")', [], "-1"),
        ('getdiskfree("/none") + " " + getdiskusedpercent("/system")', [], "-1 0"),
    ],
)
def test_what_the_other_functions_give(phone, expression, choices, expected):
    config = f'writetmpfile("out", "a=[" + {expression} + "]");' + INSTALL
    result = install(phone, config, PRINT_OUT, {"en.lang": "mail=Mail"}, choices=choices)
    assert result.printed == [f"[{expected}]"]


def test_a_slip_after_the_install_is_only_a_warning(phone):
    result = install(phone, INSTALL + 'include("none");', '"t"')
    assert (result.status, "File to include none not found" in result.warnings[0]) == (0, True)


@pytest.mark.parametrize(
    ("config", "status", "cause"),
    [
        ('reboot("now");' + INSTALL, 1, "never reaches install"),
        ("exit();" + INSTALL, 1, "never reaches install"),
        ('confirm("a", "b"); back(1);' + INSTALL, 1, "never reaches install"),
        ('viewbox("a",);' + INSTALL, 1, "aroma-config:1"),
        ('include("self");', 1, "limit of 16"),
        (INSTALL + 'abort("later");', 7, "from the script"),
    ],
)
def test_failures_name_their_cause(phone, config, status, cause):
    result = install(phone, config, 'abort("from the script");', {"self": 'include("self")'})
    assert result.status == status
    assert cause in result.explanation


def test_the_check_reads_the_config(tmp_path):
    package = write_zip(tmp_path / "a.zip", '"t"', {AROMA_CONFIG: 'viewbox("a",);'}, ARM_HEADER)
    assert "aroma-config:1:13: error" in run("edify", "check", package, status=1).text


def test_a_config_beside_a_plain_updater_is_not_read(phone):
    entries = {AROMA_CONFIG: "exit();"}
    assert phone.run_script('"t"', entries, updater=compiled_updater(4.4)).status == 0


@needs_sandbox
def test_programs_of_the_config_and_a_shell_installer_run(tmp_path):
    config = 'resexec("probe"); writetmpfile("out", getvar("exec_buffer"));' + INSTALL
    entries = {
        AROMA_CONFIG: config,
        RESOURCES + "probe": '#!/sbin/sh\necho "in $AROMA_TMP"\n',
        AROMA_INSTALLER: '#!/sbin/sh\necho "ui_print $(cat /tmp/aroma/out)" > /proc/self/fd/$2\n',
    }
    package = write_zip(tmp_path / "a.zip", "# a dummy", entries, ARM_HEADER)
    assert "in /tmp/aroma\n" in run("edify", "run", package).text
    run("edify", "check", package)


def test_edify_run_takes_choices(tmp_path):
    script = f"""{MOUNT_SYSTEM} if file_getprop("/tmp/aroma-data/kernel.prop", "selected.0") == "2"
        then package_extract_file("fast", "/system/fast") endif;"""
    entries = {AROMA_CONFIG: SCREENS + INSTALL, "fast": ""}
    package = write_zip(tmp_path / "a.zip", script, entries, ARM_HEADER)
    assert "/system/fast" not in run("edify", "run", package).text
    assert "/system/fast" in run("edify", "run", package, "--choose", "Fast").text


@needs_sandbox
def test_a_shell_installer_that_is_stopped_fails_the_install(tmp_path):
    entries = {AROMA_CONFIG: INSTALL, AROMA_INSTALLER: "#!/sbin/sh\nsleep 60\n"}
    package = write_zip(tmp_path / "a.zip", "# a dummy", entries, ARM_HEADER)
    text = run("edify", "run", package, "--program-time-limit", "0.2", status=1).text
    assert "AROMA's installer did not finish" in text
    assert "/tmp/aroma/update-binary ran past the time limit" in text
