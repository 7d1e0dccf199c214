"""Explains a well-formed zip that recovery cannot install, from the names in it."""

from collections.abc import Collection
from fnmatch import fnmatchcase

UPDATE_BINARY = "META-INF/com/google/android/update-binary"
UPDATER_SCRIPT = "META-INF/com/google/android/updater-script"
PAYLOAD = "payload.bin"

_TARGET_FILES = "it is a target-files zip. Make a package from it with `ota build`"
_FASTBOOT = "it holds images for fastboot, which recovery does not install"
# The first pattern that any name matches says what the zip is instead.
_OTHER_KINDS = (
    (UPDATER_SCRIPT, "it has an updater-script, but not the program that runs it. Add one"),
    (
        "META-INF/com/google/android/update-script",
        "it has an update-script in Amend, the language that Android 1.6 dropped. "
        "Rewrite that in edify as updater-script, and add an update-binary",
    ),
    ("META/misc_info.txt", _TARGET_FILES),
    ("SYSTEM/build.prop", _TARGET_FILES),
    ("IMAGES/*.img", _TARGET_FILES),
    ("AndroidManifest.xml", "it is an app (APK). Install it with `adb install`"),
    ("android-info.txt", _FASTBOOT),
    ("*flash[-_]all.sh", _FASTBOOT),
    ("*.tar.md5", "it holds firmware for Odin, which recovery does not install"),
    ("module.prop", "it is a root manager's module with no installer. Install it from that app"),
    ("*.img", "it holds bare images. Unzip them and make a package with `ota build`"),
    ("*.zip", "it holds another zip, {name}. If that is the package, unzip it first"),
)


def layout_problem(package: str, entries: Collection[str]) -> str | None:
    """Returns None if an update-binary or a payload.bin is where a phone looks for it."""
    if UPDATE_BINARY in entries or PAYLOAD in entries:
        return None
    names = [name for name in entries if not name.startswith("__MACOSX/")]
    cause = _misplaced(names) or _other_kind(names) or _contents(names)
    return (
        f"{package} is not an update package (Invalid zip): "
        f"it has no {UPDATE_BINARY} and no {PAYLOAD}; {cause}"
    )


def _misplaced(names: list[str]) -> str | None:
    for wanted in UPDATE_BINARY, PAYLOAD, UPDATER_SCRIPT:
        for name in sorted(names, key=len):
            if name != wanted and (cause := _difference(name, wanted)):
                return cause
    return None


def _difference(name: str, wanted: str) -> str | None:
    """Says how `name` falls short of `wanted`, if it was meant to be that."""
    path = name.replace("\\", "/")
    if path.startswith(f"{wanted}.") and wanted == UPDATE_BINARY:
        return f"the entry {name} has an extension. Rename it to {wanted}"
    if not f"/{path}".lower().endswith(f"/{wanted}".lower()):
        return None
    if path != name:
        return (
            f"the entry {name} has backslashes, where a phone needs `/`. "
            "Zip it again with 7-Zip or `zip -r`"
        )
    parent = path[: -len(wanted)]
    if parent in ("/", "./"):
        return f"the entry {name} starts with `{parent}`. Zip it again with `zip -r`"
    if parent:
        return (
            f"its files are inside the folder {parent}. Zip what is in that folder, "
            "not the folder itself: go into it and run `zip -r ../update.zip .`"
        )
    return f"the entry {name} is in the wrong case. Rename it to {wanted}"


def _other_kind(names: list[str]) -> str | None:
    for pattern, cause in _OTHER_KINDS:
        for name in names:
            if fnmatchcase(name, pattern):
                return cause.format(name=name)
    return None


def _contents(names: list[str]) -> str:
    top = list(dict.fromkeys("".join(name.partition("/")[:2]) for name in names))
    listed = ", ".join(top[:5]) + (", ..." if len(top) > 5 else "")
    return f"its top level holds {listed or 'nothing'}"
