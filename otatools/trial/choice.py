"""Choosing the stock phone for a package, when the user has named none."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from otatools.phones.phone import Phone
from otatools.phones.properties import of_release
from otatools.phones.reading import stock_phone
from otatools.trial import demands
from otatools.trial.survey import Survey
from updater.package.layout import UPDATE_BINARY
from updater.releases import RecoveryKind, release_of

_PHONE_FROM = {11: "android14", 10: "android10", 5: "android9", 0: "android4"}  # by release

_SLOTS = r"slot_suffix|androidboot\.slot|ro\.boot\.slot|by-name/\S{1,60}_[ab]\b"
_LOGICAL = r"/dev/block/mapper|dynamic_partitions|init_boot|vendor_boot|map_partition"
_SYSTEM_AS_ROOT = r"/system_root\b|/mnt/system\b|(?<!\w)/system/system/"
_PLAIN_SYSTEM = r"(?<![\w}])/system\b(?!/system/|/bin/sh)"
_BEFORE_LOLLIPOP = r'yaffs2|"MTD"|MTD:|\bset_perm(?:_recursive)?\s*\('
_SINCE_LOLLIPOP = r"/lib64\b|/priv-app/\w+/|block_image_"
_APP_LIST = "/data/system/packages.xml"
_COMPARES_KEYS = r"otasigcheck|releasekey"
_ASKS_THE_PHONE = r"getprop|\.prop\b|mount|/dev/block|uname|/proc/cmdline"
_MAGISKS_FUNCTIONS = r"(?:/data/adb/magisk|\$\{?(?:NVBASE\}?/magisk|MAGISKBIN\}?))/util_functions"


@dataclass(frozen=True)
class Choice:
    phone: Phone
    properties: Mapping[str, str] = field(default_factory=dict)  # that the package asks for
    is_named: bool = False  # by the user, so the package changes neither its layout nor its release


def phone_for_release(release: float) -> Phone:
    return stock_phone(next(name for first, name in _PHONE_FROM.items() if release >= first))


def for_script(survey: Survey, release: float | None, mounts: Mapping[str, str]) -> Choice:
    """An edify script spells out its own layout, so the phone gives only what is on it.

    `mounts` has the mount point of each partition that the script mounts.
    """
    as_root = mounts.get("system") in ("/system_root", "/mnt/system") or (
        survey.says(_SYSTEM_AS_ROOT)
        and not re.search(_PLAIN_SYSTEM + "/", survey.text.replace("system_root/system", ""))
    )
    if release:
        phone = phone_for_release(release)
    elif survey.says(_LOGICAL) or as_root:
        phone = stock_phone("android14" if survey.says(_LOGICAL) else "android10")
    else:
        is_recent = re.search(_SINCE_LOLLIPOP, "\n".join([survey.text, *survey.sizes]))
        is_old = survey.says(_BEFORE_LOLLIPOP) and not is_recent
        phone = stock_phone("android4" if is_old else "android9")
    phone = replace(_with_its_recovery(phone, survey, as_root), system_as_root=as_root)
    if survey.says(_COMPARES_KEYS):  # such a ROM wants a factory reset first
        phone = replace(phone, files={p: file for p, file in phone.files.items() if p != _APP_LIST})
    return Choice(phone, _asked(survey, phone, release))


def for_shell_installer(survey: Survey, release: float | None) -> list[Choice]:
    """Lists the phones to try, the likeliest first."""
    release = release or demands.release(survey)
    phones = [
        _with_its_recovery(phone, survey, phone.system_as_root)
        for phone in map(stock_phone, _likely_layouts(survey, release))
    ]
    if not survey.says(_ASKS_THE_PHONE):
        del phones[1:]
    loads_magisk = rf"(?m)^(?:\.|source) +\"?{_MAGISKS_FUNCTIONS}|^install_module\b"
    if re.search(loads_magisk, survey.scripts.get(UPDATE_BINARY, "")):
        phones = [replace(phone, has_magisk=True) for phone in phones]
    elif survey.says(_MAGISKS_FUNCTIONS) and "module.prop" in survey.sizes:
        phones.insert(1, replace(phones[0], has_magisk=True))
    model, refuses_others = demands.model(survey)
    choices = [Choice(phone, _asked(survey, phone, release) | dict(model)) for phone in phones]
    if model and not refuses_others:
        choices.insert(0, Choice(phones[0], _asked(survey, phones[0], release)))
    return choices


def as_named(phone: Phone, survey: Survey) -> Choice:
    """A phone that states no model takes the one that the package asks for."""
    model, refuses_others = demands.model(survey)
    is_open = refuses_others and not model.keys() & phone.properties.keys()
    return Choice(phone, model if is_open else {}, is_named=True)


def _likely_layouts(survey: Survey, release: float | None) -> list[str]:
    has_slots, has_logical = survey.says(_SLOTS), survey.says(_LOGICAL)
    if demands.ANYKERNEL in survey.scripts:  # its tools know every layout, and its settings one
        settings = survey.scripts[demands.ANYKERNEL]
        has_slots = demands.anykernel_setting(survey, "is_slot_device") in ("1", "auto")
        needs_ramdisk = re.search(r"(?m)^[ \t]*dump_boot", settings)
        is_auto = demands.anykernel_setting(survey, "block") == "auto"  # which prefers init_boot
        has_logical = has_slots and bool(
            re.search(_LOGICAL, re.sub("#.*", "", settings)) or not (needs_ramdisk or is_auto)
        )
        first = "android14" if has_logical else "android10" if has_slots else "android9"
    elif release and (has_slots or has_logical or release < 10):
        first = phone_for_release(release).name
    elif has_logical or survey.says(_MAGISKS_FUNCTIONS):
        first = "android14"
    elif survey.says(_SYSTEM_AS_ROOT):
        first = "android10" if has_slots or not survey.says(_PLAIN_SYSTEM) else "android9"
    else:
        first = "android10" if has_slots and not survey.says(_PLAIN_SYSTEM) else "android9"
    return list(dict.fromkeys([first, "android9", "android10", "android14", "android4"]))


def _with_its_recovery(phone: Phone, survey: Survey, system_as_root: bool) -> Phone:
    only_lineage = survey.says(r"/mnt/system\b") and not survey.says(r"/system_root/|/twres")
    return (
        replace(phone, recovery=RecoveryKind.LINEAGE) if system_as_root and only_lineage else phone
    )


def _asked(survey: Survey, phone: Phone, release: float | None) -> dict[str, str]:
    asked = demands.cpu(survey) | demands.patch_levels(survey)
    if release and release != release_of(phone.properties):
        asked |= of_release(release)
    return {key: value for key, value in asked.items() if phone.properties.get(key) != value}
