"""The recovery that one program runs in."""

from collections.abc import Iterable
from contextlib import ExitStack, closing

from updater.device.cpu import Cpu
from updater.device.program import Program
from updater.device.virtual.folder_device import FolderDevice
from updater.device.virtual.sandbox.busybox import applets
from updater.device.virtual.sandbox.device_nodes import DeviceNodes
from updater.device.virtual.sandbox.fifos import Fifos
from updater.device.virtual.sandbox.host import Host
from updater.device.virtual.sandbox.kernel_files import kernel_texts
from updater.device.virtual.sandbox.keypad import Keypad
from updater.device.virtual.sandbox.limits import Budget
from updater.device.virtual.sandbox.loops import Loops
from updater.device.virtual.sandbox.mounting import Mounts
from updater.device.virtual.sandbox.notices import Notices
from updater.device.virtual.sandbox.open_files import OpenFiles
from updater.device.virtual.sandbox.programs import Programs
from updater.device.virtual.sandbox.recovery_files import RecoveryFiles
from updater.device.virtual.sandbox.shared_maps import SharedMaps
from updater.device.virtual.sandbox.stage import Stage
from updater.device.virtual.sandbox.swaps import Swaps

_STAGE_FOLDER = "run/sandbox"


class Machine:
    def __init__(
        self, device: FolderDevice, host: Host, program: Program, tools: Iterable[str]
    ) -> None:
        self.device = device
        self.host = host
        self.program = program
        self.cpu = Cpu.of(device.properties())
        self.budget = Budget(program)
        self.notices = Notices(program, device)
        self.nodes = DeviceNodes(device)
        self.mounts = Mounts(device, self.nodes)
        self.loops = Loops(device)
        self.recovery_files = RecoveryFiles(device, program, self.nodes)
        self.recovery_files.add_commands([*applets(host.busybox), *tools], host.busybox)
        self.recovery_files.add_texts(kernel_texts(device, self.cpu, self.nodes, self.mounts))
        with ExitStack() as stack:
            self.stage = stack.enter_context(closing(Stage(device.folder / _STAGE_FOLDER)))
            self.programs = Programs(host, self.stage, self.budget)
            self.open_files = stack.enter_context(closing(OpenFiles(device, self.budget)))
            self.fifos = stack.enter_context(closing(Fifos(self.stage.folder_on_host)))
            self.keypad = stack.enter_context(closing(Keypad(device, program, self.notices)))
            self.swaps = stack.enter_context(closing(Swaps()))
            self.shared_maps = SharedMaps(self.open_files)
            stack.callback(self.shared_maps.release_all)
            self._opened = stack.pop_all()

    def note_no_partition(self, path: str) -> None:
        known = ", ".join(sorted(self.nodes.partitions))
        self.notices.note(f"the device has no partition {path}; it has {known}")

    def close(self) -> None:
        self._opened.close()
