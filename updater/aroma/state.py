"""What AROMA's functions share during one install."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

from edify.call import Call
from edify.text import to_text
from updater.aroma.choices import Choices
from updater.base.sizes import MIB
from updater.device.program import PACKAGE_PATH
from updater.functions.absent import AROMA_FOLDERS
from updater.functions.context import Context
from updater.functions.properties import first_value

FOLDER, OLD_FOLDER = AROMA_FOLDERS  # the second is a link to the first
RESOURCES = "META-INF/com/google/android/aroma/"
ENVIRONMENT = {"AROMA_TMP": FOLDER, "UPDATE_PACKAGE": PACKAGE_PATH}
MAX_TEXT_SIZE = 4 * MIB


class LeftConfig(Exception):
    """Ends a pass through the config: at `exit`, `back` or `goto`, or after a failed install."""


@dataclass
class Wizard:
    context: Context
    choices: Choices
    install: Callable[[Call[object]], bool]  # runs the updater, and says whether to go on
    has_installed: bool = False
    settings: dict[str, bytes] = field(default_factory=dict)  # of ini_set
    language: bytes = b""  # the text of its file
    taken: list[str] = field(default_factory=list)  # the titles that were ticked or picked
    depth: int = 0  # of include and eval
    includes: int = 0

    def read(self, path: str) -> bytes:
        with suppress(OSError):
            return self.context.device.files.read_bytes(path, MAX_TEXT_SIZE)
        return b""

    def write(self, path: str, data: bytes) -> None:
        try:
            self.context.device.files.write(path, [data])
        except OSError as error:
            self.context.status.debug(f"AROMA: {self.context.noticed(error)}")

    def translated(self, text: str) -> str:
        """Replaces each <~key> with its words in the language that is loaded."""
        lines = to_text(self.language).split("\n") if "<~" in text else []
        return re.sub(r"<~([^<>]+)>", lambda key: first_value(lines, key[1]) or key[1], text)

    def entry(self, name: str) -> bytes:
        package = self.context.package
        return package.read(name, MAX_TEXT_SIZE) if name in package else b""


def variable_path(name: str) -> str:
    return f"{FOLDER}/.__{name}.var"


WizardCall = Call[Wizard]
