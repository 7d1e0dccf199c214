"""Android's releases and kinds of recovery. A release is a number, such as 4.4 or 14."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum

FIRST_RELEASE = 1.6  # the first with edify

_UNTIL_SDK_32 = (
    "1.6 2 2 2.1 2.2 2.3 2.3 3 3.1 3.2 4 4 4.1 4.2 4.3 4.4 4.4 5 5.1 6 7 7.1 8 8.1 9 10 11 12 12.1"
)
_RELEASE_OF_SDK = dict(enumerate(map(float, _UNTIL_SDK_32.split()), start=4))
_SDK_LESS_RELEASE = 20  # from Android 13 on


class RecoveryKind(StrEnum):
    TWRP = "twrp"
    LINEAGE = "lineage"
    AOSP = "aosp"  # a phone's stock recovery


@dataclass(frozen=True)
class RecoveryBuild:
    """Says which recovery a device was said to have. None is what nobody has said.

    `android` is the release that both recovery and the updater behave as.
    """

    android: float | None = None
    kind: RecoveryKind | None = None

    def over(self, other: "RecoveryBuild") -> "RecoveryBuild":
        """Takes from `other` what this one leaves open."""
        return RecoveryBuild(self.android or other.android, self.kind or other.kind)


def parse_release(text: str) -> float | None:
    """Reads 4.4, 4.4.2, 12L or 14. Returns None for what is no release with edify."""
    match = re.fullmatch(r"([0-9]{1,2}(?:\.[0-9])?)(?:\.[0-9])?", text.strip().replace("L", ".1"))
    return float(match[1]) if match and float(match[1]) >= FIRST_RELEASE else None


def release_of(properties: Mapping[str, str]) -> float | None:
    """Returns the release that a build's properties state."""
    if sdk := re.fullmatch(r"[0-9]{1,2}", properties.get("ro.build.version.sdk", "")):
        level = int(sdk[0])
        is_later = level > max(_RELEASE_OF_SDK)
        return float(level - _SDK_LESS_RELEASE) if is_later else _RELEASE_OF_SDK.get(level)
    return parse_release(properties.get("ro.build.version.release", ""))
