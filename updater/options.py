"""What a user can ask of an install, beyond a phone's behaviour."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Self

OPTIONS_VARIABLE = "EDIFY_RECOVERY_OPTIONS"  # how recovery passes them to its updater


@dataclass(frozen=True)
class RunOptions:
    stubs: Mapping[str, str] = field(default_factory=dict)  # vendor function: its result
    skip_programs: bool = False
    program_time_limit: float | None = None
    trace: bool = False
    builtin_updater: bool = False  # even where the package's own update-binary could run
    package_updater: bool = False  # on a virtual device too, run a compiled update-binary
    keys: Sequence[str] = ()  # the answers to an installer's volume-key questions
    choices: Sequence[str] = ()  # the answers to AROMA's, where they are not its defaults

    def encode(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def decode(cls, text: str) -> Self:
        return cls(**json.loads(text))


def read_stubs(texts: Iterable[str]) -> dict[str, str]:
    """Each text is NAME or NAME=VALUE. With no value, the stub returns true."""
    parts = (text.partition("=") for text in texts)
    return {name.strip(): value if equals else "t" for name, equals, value in parts}
