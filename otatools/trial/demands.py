"""The release, CPU and model that a shell installer says it is for.

A shell script cannot be solved as an edify script can, so these go by what installers usually
write: in their file's name, in a .prop file, in AnyKernel's settings, or in a test of a property.
"""

import re
from collections.abc import Mapping

from otatools.phones.properties import ABI, ABI_OF_CPU, DEVICE, SDK, of_release
from otatools.trial.survey import Survey
from updater.releases import parse_release, release_of

ANYKERNEL = "anykernel.sh"

_CPU = "(arm64|arm|x86_64|x86)"
_SDK_SETTING = (
    r"(?im)^(?:(?:ro\.addon\.|(?:req(?:uired)?|supported)_(?:android_)?|android_)sdk|version)"
    r'="?(1[4-9]|[23][0-9]|40)"?;?$'
)
_RELEASE_IN_NAME = (
    r"(?i)(?:gapps\S{0,40}?[-_]|android[-_]?)([12]?[0-9](?:\.[0-9]){0,2}L?)(?![^-_.\n])"
)
_MODEL_KEY = r"ro\.(?:product\.(?:vendor\.)?(?:device|model|name)|build\.product)"
_MOST_VARIABLES = 20
_PATCH_LEVELS = {
    "supported.patchlevels": "ro.build.version.security_patch",
    "supported.vendorpatchlevels": "ro.vendor.build.security_patch",
}


def anykernel_setting(survey: Survey, key: str) -> str:
    """Reads a setting in either case, since later templates have the names in capitals."""
    found = re.findall(rf"(?im)^{re.escape(key)}=(.*)", survey.scripts.get(ANYKERNEL, ""))
    return str(found[0]).strip("\"'; \t") if found else ""


def release(survey: Survey) -> float | None:
    if listed := re.findall(r"[0-9][0-9.]*", anykernel_setting(survey, "supported.versions")):
        return parse_release(listed[-1])
    texts = (text for name, text in survey.notes.items() if name != "module.prop")
    in_scripts = (one for one in re.finditer(_SDK_SETTING, survey.text) if "sdk" in one[0].lower())
    levels = {*re.findall(_SDK_SETTING, "\n".join(texts)), *(one[1] for one in in_scripts)}
    if len(levels) == 1:
        return release_of({SDK: levels.pop()})
    named = re.search(_RELEASE_IN_NAME, _names(survey))
    found = parse_release(named[1]) if named else None
    return found if found and release_of(of_release(found)) == found else None


def cpu(survey: Survey) -> dict[str, str]:
    """A package for ARM says nothing by having 32-bit programs, since 64-bit phones run those."""
    cpus = {survey.updater_cpu} if survey.updater_cpu else survey.cpus  # the rest may be a PC's
    stated = re.search(rf'(?m)^(?:[\w.]+[._])?arch="?{_CPU}"?$', "\n".join(survey.notes.values()))
    if stated := stated or re.search(rf"(?i)gapps\S{{0,40}}?[-_]{_CPU}[-.]", _names(survey)):
        return {ABI: ABI_OF_CPU[stated[1].lower()]}
    if cpus and cpus <= {"x86", "x86-64"}:
        return {ABI: "x86_64"}
    return {ABI: "arm64-v8a"} if "AArch64" in (*survey.cpus, survey.updater_cpu) else {}


def patch_levels(survey: Survey) -> dict[str, str]:
    dates = {
        name: re.findall(r"[0-9]{4}-[0-9]{2}", anykernel_setting(survey, key))
        for key, name in _PATCH_LEVELS.items()
    }
    return {name: f"{found[-1]}-05" for name, found in dates.items() if found}


def model(survey: Survey) -> tuple[Mapping[str, str], bool]:
    """Returns the model that it tests for, and whether it seems to refuse every other."""
    if ANYKERNEL in survey.scripts:
        names = re.findall(r"(?m)^device\.name\w*=(\S+)", survey.scripts[ANYKERNEL])
        is_checked = names and anykernel_setting(survey, "do.devicecheck") == "1"
        return ({DEVICE: names[0]} if is_checked else {}), True
    text = survey.text.replace('"', "").replace("'", "")
    spellings = {rf"{re.escape(key)}[)`]": key for key in re.findall(_MODEL_KEY, text)}
    for name, key in re.findall(rf"\b(\w{{1,40}})=[$`].{{0,80}}?({_MODEL_KEY})", text):
        if len(spellings) < _MOST_VARIABLES:
            spellings.setdefault(rf"\$\{{?{name}\b\}}?", key)
    tests = [
        (rf"{spelling}{comparison}", key, refuses)
        for comparison, refuses in [
            (r" != \*?(\w[\w.-]*)", True),
            (r" ==? \*?(\w[\w.-]*)\*? \]+ *\|\|", True),
            (r" ==? \*?(\w[\w.-]*)", False),
            (r" in\s+\(?\*?(\w[\w.-]*)", False),
        ]
        for spelling, key in spellings.items()
    ]
    for pattern, key, refuses in tests:
        if found := re.search(pattern, text):
            return {key: found[1]}, refuses
    piped = re.search(rf"({_MODEL_KEY}) *\| *grep (?:-\w+ )*(\w[\w.-]*)", text)
    return ({piped[1]: piped[2]} if piped else {}), False


def _names(survey: Survey) -> str:
    """Some packages keep their name in a file, since sideloading loses it."""
    return "\n".join([survey.name, *(text for text in survey.notes.values() if len(text) < 100)])
