import pytest

from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT, layout_problem


def problem(*names):
    return layout_problem("a.zip", names)


@pytest.mark.parametrize("name", [UPDATE_BINARY, "payload.bin"])
def test_a_package_has_no_problem(name):
    assert problem(name, "boot.img") is None


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ([f"__MACOSX/{UPDATE_BINARY}", f"my own rom/{UPDATE_BINARY}"], "folder my own rom/"),
        ([f"rom/{UPDATER_SCRIPT}"], "folder rom/"),
        ([UPDATE_BINARY.replace("/", "\\")], "backslashes"),
        ([UPDATE_BINARY.lower()], "wrong case"),
        ([f"./{UPDATE_BINARY}"], "starts with `./`"),
        ([f"{UPDATE_BINARY}.txt", UPDATER_SCRIPT], "has an extension"),
        ([UPDATER_SCRIPT, "boot.img"], "not the program that runs it"),
        (["META-INF/com/google/android/update-script"], "Amend"),
        (["META/misc_info.txt", "IMAGES/boot.img"], "target-files"),
        (["AndroidManifest.xml"], "APK"),
        (["x/flash-all.sh", "x/image.zip"], "fastboot"),
        (["boot.img"], "bare images"),
        (["rom.zip"], "another zip, rom.zip"),
        (["docs/a", "docs/b", "not-payload.bin"], "top level holds docs/, not-payload.bin"),
    ],
)
def test_the_cause_is_named(names, cause):
    assert cause in problem(*names)
