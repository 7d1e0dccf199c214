"""Runs recovery's menu.

While a choice changes the device, the BCB asks for the same work, so a power cut restarts it.
Between choices the BCB is empty.
"""

from collections.abc import Callable

from recovery import logs
from recovery.browser import pick_package
from recovery.install import install_from_path
from recovery.outcome import Next, Outcome
from recovery.session import Session
from recovery.sideload.install import sideload
from recovery.wipe import wipe_cache, wipe_data
from updater.device.bcb import Bcb, write_bcb
from updater.device.fstab import SYSTEM
from updater.errors import UpdaterError, describe

_THIS_BOOT = "This boot"

# Returns what comes next if recovery is to end.
Action = Callable[[], Next | None]


def run_menu(session: Session) -> Next:
    """If a package has more stages to run, the BCB still asks for it on return."""
    menu, selected = _Menu(session), 0
    while session.console.interactive:
        actions, earlier = menu.actions(), session.outcome
        answer = session.console.choose("Recovery menu", list(actions), selected, can_leave=False)
        if answer is None:
            continue
        if next_step := list(actions.values())[answer]():
            return next_step
        selected = answer if session.outcome is earlier else 0  # work done, a reboot is likely
    return Next.REBOOT


class _Menu:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._device = session.device
        self._console = session.console

    def actions(self) -> dict[str, Action]:
        mounted = self._system_point in self._device.mounts()
        return {
            "Reboot system now": lambda: Next.REBOOT,
            "Apply update from ADB": self._apply_from_adb,
            "Apply update from storage": self._apply_from_storage,
            "Wipe data/factory reset": lambda: self._wipe(
                "all user data", "--wipe_data", wipe_data
            ),
            "Wipe cache partition": lambda: self._wipe("the cache", "--wipe_cache", wipe_cache),
            f"{'Unmount' if mounted else 'Mount'} {SYSTEM}": self._toggle_system,
            "View recovery logs": self._view_logs,
            "Power off": lambda: Next.SHUTDOWN,
        }

    def _apply_from_adb(self) -> Next | None:
        return self._restartable(["--sideload"], lambda: sideload(self._session))

    def _apply_from_storage(self) -> Next | None:
        path = pick_package(self._session)
        if path is None:
            return None

        def install() -> Next | None:
            result = install_from_path(self._session, path)
            self._session.finish(result.outcome)
            return result.next_boot

        words = [f"--update_package={path}", "--show_text", "--retry_count=1"]
        return self._restartable(words, install)

    def _wipe(self, what: str, argument: str, wipe: Callable[[Session], Outcome]) -> None:
        def work() -> None:
            self._session.finish(wipe(self._session))

        if self._console.choose(f"Wipe {what}? THIS CANNOT BE UNDONE!", ["No", "Yes"]) == 1:
            self._restartable([argument], work)

    def _restartable(self, arguments: list[str], work: Action) -> Next | None:
        self._session.attempt(
            "note this work in the BCB",
            lambda: write_bcb(self._device, Bcb().asking_recovery_for(arguments)),
        )
        next_step = work()
        if next_step is None:
            write_bcb(self._device, Bcb())
        return next_step

    @property
    def _system_point(self) -> str:
        """A system that holds Android's root is mounted elsewhere, such as at /system_root."""
        entry = self._device.fstab.system
        return entry.mount_point if entry else SYSTEM

    def _toggle_system(self) -> None:
        session, device, point = self._session, self._device, self._system_point
        if point in device.mounts():
            if session.attempt(f"unmount {point}", lambda: device.unmount(point)):
                session.print(f"Unmounted {point}.")
        elif entry := device.fstab.system:
            source = entry.source(device.slot_suffix)
            if session.attempt(f"mount {point}", lambda: device.mount(source, point, "auto", "ro")):
                session.print(f"Mounted {point}, read-only.")
        else:
            session.print(f"Could not mount {point}: the fstab has no {SYSTEM}")

    def _view_logs(self) -> None:
        saved: list[str] = []
        self._session.attempt("list the logs", lambda: saved.extend(logs.saved_logs(self._device)))
        names = [_THIS_BOOT, *sorted(saved, key=_newest_first)]
        picked: int | None = 0
        while True:
            picked = self._console.choose("Select a log to view", [*names, "Back"], picked or 0)
            if picked is None or picked == len(names):
                return
            self._console.page(names[picked], self._read_log(names[picked]))

    def _read_log(self, name: str) -> str:
        if name == _THIS_BOOT:
            return self._session.record.text()
        try:
            return logs.read_log(self._device, name)
        except (UpdaterError, OSError) as error:
            return f"Could not read it: {describe(error)}"


def _newest_first(path: str) -> tuple[bool, str, int, str]:
    """Sorts last_log, last_log.1 ... last_log.10 first, then the others."""
    stem, _, age = path.partition(".")
    return stem != logs.LAST_LOG, stem, len(age), age
