"""Files and folders that a script takes for granted on a phone.

Only what every phone or the script's own installer provides is made. Any other missing path is
likely a mistake, which the run should show.
"""

import posixpath
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress

from edify.syntax import FunctionCall
from edify.text import to_bytes
from otatools.contents.script_outline import ScriptOutline
from otatools.trial.assumed import Assumed
from otatools.trial.properties import Values, Variable, variable
from otatools.trial.survey import MAX_SURVEYED_TEXT, Survey
from updater.base.textfile import decode_lines, parse_properties
from updater.device.base import Device
from updater.device.files import is_below, parent_of
from updater.effects import Action, effects
from updater.errors import PackageError
from updater.functions.absent import AROMA_FOLDERS
from updater.functions.properties import first_value
from updater.package.archive import Archive
from updater.package.layout import UPDATER_SCRIPT

_IN_SYSTEM = (
    "addon.d app bin etc etc/init etc/init.d etc/permissions etc/sysconfig etc/wifi fonts "
    "framework lib lib/hw lib/modules lib64 lib64/hw media media/audio priv-app usr usr/keylayout "
    "vendor xbin"
)
_STOCK_FOLDERS = frozenset(
    [
        *(
            f"{root}/{name}"
            for root in ("/system", "/system_root/system")
            for name in _IN_SYSTEM.split()
        ),
        *(f"/vendor/{name}" for name in ("app", "bin", "etc", "firmware", "lib", "lib64")),
        *(f"/data/{name}" for name in ("app", "data", "local", "local/tmp", "media", "system")),
    ]
)
_BUILD_PROPS = ("build.prop", "default.prop")
_DELETION = re.compile(r"\b(?:rm|delete|delete_recursive)\b|^\s*+\"?/\S++\s*+$")
_APP = re.compile(r"/(?:system|product|system_ext|vendor)/(?:priv-)?app/\w[\w.-]{0,99}+(?![*$])")
_FILE = re.compile(r"(?<![\w}/])/(?:system|vendor|data)(?:/\w[\w.@-]{0,99}+){2,8}+(?![*$/?\[])")
_COPYING = re.compile(r"\b(?:cp|dd|tar|unzip|flash_image)\b")
_DELETING = (Action.DELETE, Action.DELETE_TREE)
_LEAST_APPS = 3
MAX_ASSUMED_APPS = 500


def stock_folders(calls: Sequence[FunctionCall], replaced: Collection[str]) -> list[str]:
    """`replaced` are the mount points of volumes that the script formats or flashes."""
    found: set[str] = set()
    for effect in (one for call in calls for one in effects(call)):
        if effect.action in (Action.EXTRACT, Action.PATCH_FILE, Action.CHANGE) and effect.target:
            parts = posixpath.normpath(effect.target).split("/")[:5]
            found |= _STOCK_FOLDERS & {"/".join(parts[:end]) for end in range(len(parts) + 1)}
    return sorted(one for one in found if not any(is_below(one, point) for point in replaced))


def files_read(
    calls: Sequence[FunctionCall], replaced: Collection[str], skip_programs: bool
) -> Iterator[Variable]:
    """Yields what file_getprop reads, where the script has not made that file by then."""
    made: set[str] = set()
    has_run_program = False
    for call in calls:
        for effect in effects(call):
            has_run_program |= effect.action is Action.RUN
            if effect.action is Action.EXTRACT and effect.target:
                made.add(effect.target)
            elif effect.action in (Action.FORMAT, Action.UPDATE_BLOCKS):
                made.update(replaced)
        read = variable(call)
        if read and read.file and not any(is_below(read.file, path) for path in made):
            by_program = has_run_program and skip_programs and is_below(read.file, "/tmp")
            if by_program or _comes_with_the_phone(read):
                yield read


def value_in_package(archive: Archive, outline: ScriptOutline, read: Variable) -> str | None:
    """Returns what file_getprop finds in a file that the script extracts to /tmp."""
    entry = outline.entry_at(read.file) if is_below(read.file, "/tmp") else None
    if entry is None or entry not in archive:
        return None
    with suppress(PackageError):  # which the run reports
        return first_value(decode_lines(archive.head(entry, MAX_SURVEYED_TEXT)), read.key)
    return None


def property_files(
    reads: Iterable[Variable], values: Values, known: Mapping[str, str]
) -> dict[str, dict[str, str]]:
    """Keys that no guard tests get their values from `known`."""
    files: dict[str, dict[str, str]] = {}
    for read in reads:
        contents = files.setdefault(read.file, {})
        if (value := values.get(read, known.get(read.key))) is not None:
            contents[read.key] = value
    return files


def _comes_with_the_phone(read: Variable) -> bool:
    if is_below(read.file, "/tmp"):
        return parent_of(read.file) in AROMA_FOLDERS
    return read.file.startswith("/") and posixpath.basename(read.file) in _BUILD_PROPS


def apps_removed(survey: Survey) -> list[str]:
    """Lists the apps that a debloater names: a package that brings none, and deletes several."""
    named = _deleted(survey, _APP)
    brings_files = any(name.endswith(".apk") or name.startswith("system") for name in survey.sizes)
    return [] if brings_files or len(named) < _LEAST_APPS else named


def files_removed(survey: Survey, calls: Sequence[FunctionCall]) -> list[str]:
    """Lists the files that a package deletes by name, if it does nothing else that lasts."""
    lasting = (one for call in calls for one in effects(call) if one.is_lasting)
    helpers = "\n".join(text for name, text in survey.scripts.items() if name != UPDATER_SCRIPT)
    if _COPYING.search(helpers) or any(one.action not in _DELETING for one in lasting):
        return []
    return _deleted(survey, _FILE)


def _deleted(survey: Survey, pattern: re.Pattern[str]) -> list[str]:
    lines = (line for line in survey.text.split("\n") if _DELETION.search(line))
    named = dict.fromkeys(path for line in lines for path in pattern.findall(line))
    return list(named)[:MAX_ASSUMED_APPS]


def add_stand_ins(device: Device, assumed: Assumed) -> None:
    """Makes the assumed folders, and adds the assumed properties to their files."""
    files = device.files
    for folder in assumed.folders:
        with device.mounted(folder):
            files.make_directories(folder)
    for path, values in assumed.files.items():
        with device.mounted(path):
            files.make_directories(parent_of(path))
            lines = parse_properties(files.read_if_present(path) or b"") | values
            files.write(path, [to_bytes("".join(f"{key}={text}\n" for key, text in lines.items()))])
