"""The function that runs a program of the package or of the recovery."""

import posixpath
import shlex
from collections import deque
from collections.abc import Callable, Mapping

from edify.call import Call
from edify.registry import Arity, Registry, Releases
from edify.values import Value
from updater.device.program import PACKAGE_PATH, Program, ProgramStoppedError, SandboxRefusal
from updater.functions.context import Context, DeviceCall
from updater.pipe import Verb

FUNCTIONS: Registry[Context] = Registry()

_EXEC_FAILED = 1  # what the updater's child exits with
_LINES_SHOWN = 3
_LONGEST_COMMAND_SHOWN = 200
# Scripts mount and unmount to be safe, and expect either to fail when it was not needed.
_ROUTINELY_FAILING = {"mount", "umount"}


@FUNCTIONS.function(
    "run_program", "run_program(path, argument, ...)", Arity.at_least(1), Releases(2)
)
def run_program(call: DeviceCall) -> Value:
    """Runs a program and returns its wait status: "0" for success, "256" for exit status 1.

    The status is 256 times the exit status, or the number of the signal that killed the program.
    One that cannot be started gives "256". Every result is true, so compare it with "0".
    """
    status = run_command(call, call.context, call.texts())
    return b"%d" % (-status if status < 0 else status << 8)


def run_command(
    call: Call[object],
    context: Context,
    argv: list[str],
    on_line: Callable[[str], None] = lambda _line: None,
    environment: Mapping[str, str] | None = None,
) -> int:
    """Returns the exit status, or minus the signal."""
    command = shlex.join(argv)[:_LONGEST_COMMAND_SHOWN].replace("\n", " ")
    line = f"line {call.line}"
    last_lines: deque[str] = deque(maxlen=_LINES_SHOWN)
    start_failures: list[str] = []

    def on_output(text: str) -> None:
        context.status.debug(text)
        on_line(text)
        if text.strip():
            last_lines.append(text)

    context.status.debug(f"about to run program [{argv[0]}] with {len(argv)} args")
    program = Program(
        argv,
        on_output,
        context.status.descriptor,
        context.package_fd if context.device.is_virtual else None,
        time_limit=context.options.program_time_limit,
        on_start_failure=start_failures.append,
        on_warning=lambda text: context.warn(f"{line}: {text}"),
        # Scripts find the status pipe and the zip in `ps`, which a sandbox has to make up.
        parent=[context.updater.path, "3", str(context.status.descriptor), PACKAGE_PATH],
        on_remark=context.remark,
        keys=context.options.keys,
        environment=environment or {},
    )
    try:
        status = context.device.run_program(program)
    except SandboxRefusal as refusal:
        if not context.options.skip_programs:
            raise
        context.status.send(Verb.SKIPPED, f"{line}: run_program {command}: {refusal.reason}")
        context.last_skipped_program = call.node.start
        return 0
    except ProgramStoppedError as error:
        call.abort(f"run_program(): {error}", *(f"it printed: {text}" for text in last_lines))
    if start_failures:
        status, failure = _EXEC_FAILED, f"run_program: execv failed: {start_failures[0]}"
        context.warn(f"{line}: {failure}")
        call.explain(lambda: failure, adverse=True)
    elif status:
        ending = f"terminated by signal {-status}" if status < 0 else f"exited with status {status}"
        failure = "; ".join([f"{command} {ending}", *last_lines])
        if _ROUTINELY_FAILING.intersection(map(posixpath.basename, argv[:2])):
            context.status.debug(f"run_program: {failure}")
            call.explain(lambda: failure, adverse=True)
        else:
            call.fail(failure)
    return status
