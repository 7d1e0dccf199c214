"""What a trial shows about a phone, what deserves a warning, and what to do next."""

import re
from collections.abc import Iterator
from dataclasses import replace

from otatools.trial.result import Trial, Verdict
from recovery.outcome import Outcome
from updater.device.remarks import RemarkKind

_NO_ANSWER = "No verdict: the run met something that a phone has and edify-recovery lacks"
_JUST_IN_CASE = re.compile(r"\b(?:umount|rm|rmdir) |File exists")
_PATHS_SHOWN = 5
_LAST_LINES = 6
_ADVICE = {
    r"install magisk|magisk.{0,30}(?:required|not (?:found|installed|detected))": (
        "The installer needs Magisk on the phone. Give --source Magisk's zip, which is then "
        "installed first."
    ),
    r"\b(?:cpu|arch|architecture|abi)\b|built for (?:arm|x86)": (
        "If it is for another CPU, give --prop ro.product.cpu.abi= with armeabi-v7a, arm64-v8a, "
        "x86 or x86_64."
    ),
    r"\b(?:sdk|api)\b|android (?:version|[0-9])": (
        "If it is for another release, give --prop ro.build.version.release=N."
    ),
    r"(?:unsupported|wrong|incompatible) (?:device|model)|device.{0,20}not (?:supported|compat)": (
        "If it is for one model, give --prop ro.product.device=NAME."
    ),
}


def judge(trial: Trial, skips_were_asked_for: bool) -> None:
    """Sets the verdict, and words the outcome to fit it."""
    outcome = trial.outcome
    if outcome.success and outcome.skipped and skips_were_asked_for:
        trial.verdict = Verdict.UNKNOWN
    # A gap that the installer got past, and then did its work, did not decide the run.
    elif trial.gaps and not (outcome.success and trial.has_changes):
        trial.verdict = Verdict.UNKNOWN
        outcome = replace(outcome, success=False, summary=_NO_ANSWER, status=None)
    else:
        trial.verdict = Verdict.WORKS if outcome.success else Verdict.FAILS
    warnings = *outcome.warnings, *_warnings(trial)
    trial.outcome = replace(outcome, warnings=tuple(dict.fromkeys(warnings)))
    trial.advice = list(_advice(trial))


def _warnings(trial: Trial) -> Iterator[str]:
    if lost := trial.ramdisk_files:
        more = f" and {len(lost) - _PATHS_SHOWN} more" if len(lost) > _PATHS_SHOWN else ""
        yield f"only on the ramdisk, so lost at the reboot: {', '.join(lost[:_PATHS_SHOWN])}{more}"
    if not trial.outcome.success:
        return
    if trial.verdict is Verdict.WORKS:
        yield from trial.gaps
    if not trial.has_changes:
        yield "the install succeeded, and changed nothing on the device"
    yield from failed_commands(trial.outcome)


def failed_commands(outcome: Outcome) -> Iterator[str]:
    """Words each failed command. Those that installers run just in case come last."""
    failed = (one for one in outcome.remarks if one.kind is RemarkKind.FAILED_COMMAND)
    for one in sorted(failed, key=lambda one: bool(_JUST_IN_CASE.search(one.subject + one.text))):
        yield f"`{one.subject}` failed" + f": {one.text}" * bool(one.text)


def _advice(trial: Trial) -> Iterator[str]:
    if trial.needs_source and not trial.outcome.success:
        yield source_advice(trial.needs_source)
    if trial.needs_source or trial.verdict is Verdict.UNKNOWN or trial.did_its_work:
        return
    assumed = trial.assumptions
    if assumed is None or assumed.phone is None:
        return
    said = trial.said[-_LAST_LINES:] if assumed.is_shell_installer and trial.status else []
    words = "\n".join(said).lower()
    may_miss_files = not trial.has_changes if trial.outcome.success else assumed.is_shell_installer
    if fitting := [text for pattern, text in _ADVICE.items() if re.search(pattern, words)]:
        yield fitting[0]
    elif assumed.is_module and (assumed.phone.has_magisk or not assumed.reads_the_rom):
        yield "This is a Magisk module, and some of those install only from Magisk's app."
    elif assumed.is_named:
        yield f"It ran on {trial.phone} as that is. With no --phone, the phone is fitted to it."
    elif assumed.reads_the_rom and may_miss_files and not trial.has_source:
        yield (
            "The phone held only stock files. If the installer looks for a ROM's own, give "
            "--source a folder that holds system/ or data/, or the ROM's own package."
        )


def source_advice(build: str) -> str:
    return (
        f"The package is incremental, and needs {build}. Give it with --source: a folder of "
        "NAME.img, a folder that holds system/, or that build's full package."
    )
