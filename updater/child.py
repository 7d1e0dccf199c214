"""The updater as a process: `update-binary API FD PACKAGE [retry]`.

Under any recovery it speaks Android's pipe commands, and explains itself on stderr. Ours sets
OPTIONS_VARIABLE, and is then sent the further commands of updater.pipe as well.
"""

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from edify.text import printable
from updater.base.source import FileSource
from updater.device.base import Device
from updater.device.opening import open_device
from updater.errors import EXHAUSTION, UpdaterError, describe
from updater.functions.context import Context
from updater.interpreter import STATUS_NO_PACKAGE, ScriptResult, run_script
from updater.options import OPTIONS_VARIABLE, RunOptions
from updater.package.archive import Archive
from updater.pipe import OUR_VERBS, Message, StatusChannel, Verb

STATUS_NO_DEVICE = 1


def run_updater(status_fd: int, package: str, is_retry: bool) -> int:
    encoded_options = os.environ.pop(OPTIONS_VARIABLE, None)
    under_ours = encoded_options is not None
    options = RunOptions.decode(encoded_options or "{}")
    status = StatusChannel(_sender(status_fd, under_ours), status_fd)
    if under_ours:
        threading.Thread(target=_die_with_recovery, daemon=True).start()
    folder = os.environ.get("RECOVERY_DEVICE")
    opener = partial(open_device, Path(folder) if folder else None)
    return update_device(opener, package, status, options, is_retry, reboots=not under_ours)


def update_device(
    opener: Callable[[], contextlib.AbstractContextManager[Device]],
    package: str,
    status: StatusChannel,
    options: RunOptions,
    is_retry: bool,
    *,
    reboots: bool = False,
) -> int:
    """Does all that the process does once it is set up. Returns its exit status."""
    try:
        with opener() as device:
            result = _run(device, package, status, options, is_retry)
            if result.reboot_to is not None:
                status.send(Verb.REBOOT, result.reboot_to)
                if reboots:
                    device.reboot(result.reboot_to)
    except (UpdaterError, OSError, *EXHAUSTION) as error:
        result = ScriptResult(STATUS_NO_DEVICE, describe(error))
    if result.explanation:
        status.send(Verb.EXPLAIN, result.explanation)
    return result.status


def _run(
    device: Device, package: str, status: StatusChannel, options: RunOptions, is_retry: bool
) -> ScriptResult:
    with contextlib.ExitStack() as stack:
        try:
            source = _open_package(package, stack)
            archive = Archive(source, "the package")
        except (UpdaterError, OSError) as error:
            return ScriptResult(STATUS_NO_PACKAGE, f"failed to open package: {describe(error)}")
        return run_script(Context(device, archive, source.fileno(), status, options, is_retry))


def _open_package(path: str, stack: contextlib.ExitStack) -> FileSource:
    # The very file that recovery verified, whatever has since become of its name.
    folder, _, number = path.rpartition("/")
    if folder == "/dev/fd" and number.isdecimal():
        return FileSource(int(number))
    return stack.enter_context(FileSource.open(path))


def _sender(status_fd: int, under_ours: bool) -> Callable[[Message], None]:
    def send(message: Message) -> None:
        if message.verb in OUR_VERBS and not under_ours:
            prefix = "" if message.verb in (Verb.DEBUG, Verb.EXPLAIN) else f"{message.verb}: "
            print(prefix + printable(message.text), file=sys.stderr)
            return
        data = message.encode()
        # With nobody listening, it is still better to finish the install than to stop half way.
        with contextlib.suppress(BrokenPipeError):
            while data:
                data = data[os.write(status_fd, data) :]

    return send


def _die_with_recovery() -> None:
    """Recovery holds the other end of stdin. If it is killed, that is a power cut for both."""
    os.read(0, 1)
    os._exit(1)
