"""Runs one boot into recovery.

The arguments go back into the BCB before any work, so a power cut restarts that work. The BCB is
cleared last, and after a failure too, so that a device never loops.
"""

from collections.abc import Sequence
from dataclasses import replace

from recovery import __version__, logs
from recovery.address import Address
from recovery.arguments import COMMAND_FILE, Arguments, find_arguments, parse_arguments
from recovery.console import Console
from recovery.events import Booted
from recovery.install import install_from_path
from recovery.outcome import WIPE_PUT_OFF, BootResult, Next, Outcome
from recovery.session import Session
from recovery.settings import configured_options
from recovery.wipe import wipe_cache, wipe_data
from recovery.wipe_ab import wipe_ab
from updater.device.base import Device
from updater.device.bcb import Bcb, read_bcb, write_bcb
from updater.engine.switch import POWERWASH_ARGUMENTS, drop_void_powerwash
from updater.errors import EXHAUSTION, UpdaterError, describe
from updater.options import RunOptions

MAX_RETRIES = 4
DEFAULT_LOCALE = "en-US"
_NO_COMMAND = Outcome(True, "No command")
_CORRUPT_DATA_PROMPT = (
    "Can't load Android system. Your data may be corrupt. If you keep getting this message, you "
    "may need a factory data reset, which erases all user data on this device."
)


def boot(
    device: Device,
    console: Console,
    options: RunOptions,
    command_line: Sequence[str] = (),
    listen: Address | None = None,
) -> BootResult:
    """The caller then restarts or stops the device, as the result says."""
    # Refused here, a command line that does not fit leaves a pending request as it was.
    check_fit(parse_arguments(command_line))
    device.begin_boot()
    options = configured_options(device, options)
    return _Boot(Session(device, console, options, listen=listen)).run(command_line)


def check_fit(arguments: Arguments) -> None:
    """Raises DeviceError unless the BCB can hold the arguments, with an install's retry count."""
    Bcb().asking_recovery_for(arguments.while_working())


class _Boot:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._device = session.device
        self._arguments = Arguments()
        self._unfinished = False  # the BCB is to outlive this boot

    def run(self, command_line: Sequence[str]) -> BootResult:
        session = self._session
        try:
            self._take_arguments(command_line)
            next_step = self._work()
        except (UpdaterError, OSError, *EXHAUSTION) as error:
            session.finish(Outcome(False, "Recovery failed", describe(error)))
            next_step = Next.REBOOT
        except Exception:
            self._finish()  # our own bug must not become a boot loop either
            raise
        self._finish()
        return BootResult(session.outcome or _NO_COMMAND, next_step)

    def _take_arguments(self, command_line: Sequence[str]) -> None:
        session, device = self._session, self._device
        if drop_void_powerwash(device):  # a real bootloader starts recovery for it all the same
            session.log("The wipe in the BCB is dropped: its update never took over.")
            command_line = command_line or ["--just_exit"]
        bcb = read_bcb(device)
        arguments, origin = find_arguments(device, bcb, command_line)
        if bcb.arguments and parse_arguments(bcb.arguments).words != arguments.words:
            bcb = bcb.at_stage("")  # it was another request's
        if not bcb.stage and arguments.stage_count:
            bcb = bcb.at_stage(f"1/{arguments.stage_count}")
        properties = device.properties()
        model, build = (
            properties.get(f"ro.{key}", "") for key in ("product.device", "build.fingerprint")
        )
        session.emit(Booted(model, build, device.slot, bcb.stage, arguments.reason or ""))
        session.log(f"Starting edify-recovery {__version__} on {model} ({build})")
        words = arguments.with_retry_count(arguments.retries)
        session.log(f"Command, from {origin}: {' '.join(words)}")
        session.log(f"stage is [{bcb.stage}]\nreason is [{arguments.reason or ''}]")
        for complaint in arguments.complaints:
            session.print(f"Skipped: {complaint}")
        check_fit(arguments)
        self._arguments = arguments
        write_bcb(device, bcb.asking_recovery_for(arguments.while_working()))

    def _work(self) -> Next:
        session, arguments = self._session, self._arguments
        wants_menu = arguments.show_text
        if arguments.unsupported:
            detail = "\n".join([*arguments.unsupported, "Nothing was done"])
            session.finish(Outcome(False, "Unsupported command", detail))
        elif arguments.update_package is not None:
            if next_step := self._install():
                self._unfinished = True
                return next_step
        elif wiped := self._wipe():
            session.finish(wiped)
            # An update's wipe is owed. Stopping keeps the request, and makes no boot loop of it.
            if wiped.summary == WIPE_PUT_OFF and tuple(arguments.words) == POWERWASH_ARGUMENTS:
                self._unfinished = True
                return Next.SHUTDOWN
        elif arguments.sideload or arguments.sideload_auto_reboot:
            from recovery.sideload.install import sideload

            if next_step := sideload(session):
                self._unfinished = bool(read_bcb(self._device).arguments)
                return next_step
            wants_menu = not arguments.sideload_auto_reboot
        elif arguments.just_exit:
            session.finish(Outcome(True, "Nothing to do"))
        elif session.console.interactive:
            wants_menu = True
        elif arguments.complaints:  # something was meant, and has not happened
            session.finish(Outcome(False, "No valid command", "\n".join(arguments.complaints)))
        else:
            session.finish(_NO_COMMAND)
        if wants_menu and session.console.interactive:
            return self._menu()
        return Next.SHUTDOWN if arguments.shutdown_after else Next.REBOOT

    def _install(self) -> Next | None:
        """Says what comes next, if the install goes on in another boot."""
        session, arguments = self._session, self._arguments
        if arguments.wipe_data:
            session.print("--wipe_data is ignored beside --update_package, as on a phone")
        result = install_from_path(
            session,
            arguments.package_path,
            retry_count=arguments.retries,
            then_wipe_cache=arguments.wipe_cache,
            is_unattended=True,
        )
        if result.wants_retry and arguments.retries < MAX_RETRIES:
            attempt = arguments.retries + 1
            words = arguments.with_retry_count(attempt)
            write_bcb(self._device, read_bcb(self._device).asking_recovery_for(words))
            summary = f"{result.outcome.summary}; retry {attempt} of {MAX_RETRIES} is next"
            session.finish(replace(result.outcome, summary=summary))
            return Next.RECOVERY
        session.finish(result.outcome)
        return result.next_boot

    def _wipe(self) -> Outcome | None:
        """Does the first that is asked for, in Android's order."""
        session, arguments = self._session, self._arguments
        if arguments.wipe_data:
            return wipe_data(session)
        if arguments.prompt_and_wipe_data:
            return self._prompt_and_wipe_data()
        if arguments.wipe_cache:
            return wipe_cache(session)
        return wipe_ab(session, arguments.wipe_package_bytes) if arguments.wipe_ab else None

    def _prompt_and_wipe_data(self) -> Outcome:
        console = self._session.console
        while console.choose(_CORRUPT_DATA_PROMPT, ["Try again", "Factory data reset"]) == 1:
            if console.choose("Wipe all user data? THIS CANNOT BE UNDONE!", ["No", "Yes"]) == 1:
                return wipe_data(self._session)
        why = "" if console.interactive else "Nobody could be asked: use a terminal, or --wipe_data"
        return Outcome(True, "Data was not wiped", why)

    def _menu(self) -> Next:
        from recovery.menu import run_menu

        # The request is done with: pulling the plug in the menu must not repeat it.
        self._session.attempt("remove the command file", self._remove_command_file)
        self._clear_bcb()
        try:
            next_step = run_menu(self._session)
        except (KeyboardInterrupt, SystemExit):
            self._save_log()  # it may hold the only account of a failed install
            raise
        self._unfinished = bool(read_bcb(self._device).arguments)
        return next_step

    def _finish(self) -> None:
        session, device, arguments = self._session, self._device, self._arguments
        if not self._unfinished:
            if (intent := arguments.send_intent) is not None:
                session.attempt(
                    "save the intent", lambda: logs.save_note(device, logs.INTENT, intent)
                )
            session.attempt("save the locale", self._save_locale)
        self._save_log()
        if self._unfinished:
            return
        session.attempt("remove the command file", self._remove_command_file)
        try:
            self._clear_bcb()
        except (UpdaterError, OSError) as error:
            detail = f"{describe(error)}\nThe next boot will enter recovery again."
            session.finish(Outcome(False, "The BCB could not be cleared", detail))
        else:
            device.unstage_package(arguments.package_path)

    def _clear_bcb(self) -> None:
        # The stage has a sector of its own. Left behind by a power cut, it would start the next
        # package half way, so until it is gone the BCB asks for a boot that only clears it.
        if (bcb := read_bcb(self._device)).stage:
            leaving = bcb.asking_recovery_for(["--just_exit"])
            write_bcb(self._device, leaving)
            write_bcb(self._device, leaving.at_stage(""))
        write_bcb(self._device, Bcb())

    def _save_log(self) -> None:
        session = self._session
        session.attempt("save the log", lambda: logs.save_log(self._device, session.record))

    def _save_locale(self) -> None:
        saved = logs.read_note(self._device, logs.LAST_LOCALE)
        locale = self._arguments.locale or saved or DEFAULT_LOCALE
        if locale != saved:
            logs.save_note(self._device, logs.LAST_LOCALE, locale)

    def _remove_command_file(self) -> None:
        try:
            self._device.ensure_mounted(COMMAND_FILE)
        except (UpdaterError, OSError):
            return  # then no later boot can read it either
        if self._device.files.exists(COMMAND_FILE):
            self._device.files.remove(COMMAND_FILE)
            self._device.files.sync_directory(logs.LOG_FOLDER)
