"""The commands by which installers wait for a key. Each returns a script for the shell."""

import getopt
import shlex

from updater.device.virtual.sandbox.keypad import EVENT_DEVICE, KEYS, PATIENCE_SECONDS, key_events
from updater.device.virtual.sandbox.view import Caller

_NOBODY_PRESSES = f"sleep {PATIENCE_SECONDS}; exit 1\n"


def getevent(caller: Caller, arguments: list[str]) -> str:
    """Prints one press and its release, or the first `-c` events of them, and ends."""
    options, devices = getopt.gnu_getopt(arguments, "tns:Sv:dpilqc:r")
    given = dict(options)
    if given.keys() & {"-p", "-i", "-S", "-s"}:
        codes = " ".join(name if "-l" in given else f"{code:04x}" for code, name in KEYS.values())
        return _printing(
            f'add device 1: {EVENT_DEVICE}\n  name:     "gpio-keys"\n  events:\n'
            f"    KEY (0001): {codes}\n"
        )
    if (key := caller.machine.keypad.next_key()) not in KEYS:
        return _NOBODY_PRESSES
    count = int(given["-c"][:3]) if given.get("-c", "").isdecimal() else None
    prefix = "[      60.000000] " * ("-t" in given) + f"{EVENT_DEVICE}: " * (not devices)
    lines = []
    for kind, code, value in key_events(key)[: count or None]:
        if "-l" not in given:
            lines.append(f"{prefix}{kind:04x} {code:04x} {value:08x}\n")
        elif kind:
            lines.append(f"{prefix}EV_KEY       {KEYS[key][1]:20} {'DOWN' if value else 'UP':20}\n")
        else:
            lines.append(f"{prefix}EV_SYN       SYN_REPORT           00000000            \n")
    return _printing("".join(lines))


def keycheck(caller: Caller, arguments: list[str]) -> str:
    """The loader passes the exit status that the package's own build has for volume down."""
    key, statuses = caller.machine.keypad.next_key(), {"up": "42", "down": "".join(arguments)}
    return f"exit {shlex.quote(statuses.get(key, '0'))}\n" if key in KEYS else _NOBODY_PRESSES


def _printing(text: str) -> str:
    return f"printf %s {shlex.quote(text)}\n"
