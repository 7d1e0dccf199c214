"""The recovery that one program runs in."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from edify.text import printable
from updater.device.program import Program
from updater.device.virtual.sandbox.host import Host
from updater.device.virtual.sandbox.limits import Budget
from updater.device.virtual.sandbox.mounting import Mounts
from updater.device.virtual.sandbox.open_files import OpenFiles
from updater.device.virtual.sandbox.recovery_files import RecoveryFiles
from updater.device.virtual.sandbox.stage import Stage

if TYPE_CHECKING:
    from updater.device.virtual.device import VirtualDevice

_STAGE_FOLDER = "run/sandbox"
_MAX_NOTES = 100


class Machine:
    def __init__(
        self, device: "VirtualDevice", host: Host, program: Program, tools: Iterable[str]
    ) -> None:
        self.device = device
        self.host = host
        self.program = program
        self.partitions = device.partitions()
        self.budget = Budget(program)
        self.open_files = OpenFiles(device, self.budget)
        self.mounts = Mounts(device)
        self.recovery_files = RecoveryFiles(self, tools)
        self.stage = Stage(device.folder / _STAGE_FOLDER)
        self.new_notes: list[str] = []
        self._noted: set[str] = set()

    def note(self, text: str) -> None:
        """Adds to the program's output, once, a cause that an errno cannot carry."""
        if self._is_news(text):
            self.new_notes.append(f"note: {printable(text)}")

    def warn(self, text: str) -> None:
        """Tells the user, once, of something that the program takes for a success."""
        if self._is_news(text):
            (self.program.on_warning or self.program.on_output)(text)

    def note_no_partition(self, path: str) -> None:
        self.note(
            f"the device has no partition {path}; it has {', '.join(sorted(self.partitions))}"
        )

    def close(self) -> None:
        self.open_files.close()
        self.stage.close()

    def _is_news(self, text: str) -> bool:
        if text in self._noted or len(self._noted) >= _MAX_NOTES:
            return False
        self._noted.add(text)
        return True
