"""The code of each finding, which users name to ignore it."""

import re

from edify.spelling import nearest

CODES = {
    "syntax": "Android's parser rejects the text",
    "unknown-function": "No updater has the function",
    "argument-count": "No form of the function takes that many arguments",
    "android-release": "The updater of this Android release cannot do that",
    "transfer-list": "A transfer list is malformed",
    "op-list": "A list of operations on dynamic partitions is malformed",
    "backslash": "An entry's name has a backslash",
    "cpu": "The phone's CPU does not run the update-binary",
    "bad-number": "A mode, id, fraction or integer is no number",
    "missing-entry": "A path names nothing in the package",
    "compressed-entry": "An entry that a phone reads in place is compressed",
    "layout": "A part of the package is not where a phone looks",
    "update-binary": "A phone cannot start the update-binary",
    "bad-zip": "A phone cannot open the zip",
    "limit": "The input is past a limit",
    "decimal-mode": "A mode with no leading 0 is decimal",
    "unmounted": "A write goes to a volume that is not mounted",
    "unchecked-write": "The install succeeds though a write to a partition failed",
    "progress-total": "The progress fractions add up to more than 1",
    "sparse-image": "A sparse image is written as it is",
    "stale-offsets": "The offsets in the metadata do not fit the zip",
    "ignored-text": "Android drops the rest of the script",
    "fixed-condition": "A condition always has the same answer",
    "no-effect": "A statement does nothing",
    "precedence": "The ! applies before the comparison",
    "escape": "An escape does not mean what it does in other languages",
    "leading-zero": "A number with a leading 0 is decimal here",
    "leading-comma": "A leading comma is skipped",
    "bad-comment": "A comment that is meant to silence a finding does not",
    "shellcheck": "shellcheck reports a problem in a shell script",
}


def read_code(text: str) -> str:
    """Takes shellcheck's codes too. Raises ValueError, with the nearest code, for any other."""
    if re.fullmatch(r"(?i)SC[0-9]{4}", text):
        return text.upper()
    if (code := text.lower().replace("_", "-")) in CODES:
        return code
    near = nearest(code[:60], CODES, 0.6)
    hint = f'did you mean "{near}"?' if near else "a finding shows its code in [brackets]"
    raise ValueError(f'no finding has the code "{text[:60]}"; {hint}')
