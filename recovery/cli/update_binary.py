"""`update-binary` runs our updater. It starts for every install, so it does without click."""

import os
import sys

from recovery import __version__

_USAGE = "Usage: update-binary API FD PACKAGE [retry]"
_HELP = f"""{_USAGE}

  Run the updater-script of PACKAGE, as any recovery calls an updater.

  API is 1, 2 or 3. Progress and text go to the open descriptor FD. The device
  is $RECOVERY_DEVICE, or else this machine if it has /etc/recovery.fstab.

  Exit status: 0 done, 1 no device, 2 wrong usage, 3 no package, 4 no script,
  6 a syntax error or unknown function, 7 the script aborted.

Options:
  --version   Show the version and exit.
  -h, --help  Show this message and exit."""


def main() -> int:
    arguments = sys.argv[1:]
    if arguments in (["-h"], ["--help"], ["--version"]):
        print(f"edify-recovery {__version__}" if arguments == ["--version"] else _HELP)
        return 0
    if problem := _usage_problem(arguments):
        print(f"{_USAGE}\n\nError: {problem}", file=sys.stderr)
        return 2
    from updater.child import run_updater

    try:
        return run_updater(int(arguments[1]), arguments[2], is_retry=len(arguments) == 4)
    except KeyboardInterrupt:
        return 1


def _usage_problem(arguments: list[str]) -> str | None:
    if len(arguments) not in (3, 4):
        return f"unexpected number of arguments: {len(arguments)}"
    if arguments[0] not in ("1", "2", "3"):
        return f"wrong updater binary API; expected 1, 2, or 3; got {arguments[0]!r}"
    if arguments[3:] not in ([], ["retry"]):
        return f"unexpected argument: {arguments[3]!r}"
    try:
        os.write(int(arguments[1]), b"")
    except (ValueError, OverflowError, OSError):
        return f"FD {arguments[1]!r} is not a descriptor that is open for writing"
    return None


if __name__ == "__main__":
    sys.exit(main())
