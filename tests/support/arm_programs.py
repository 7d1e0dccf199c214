"""Small static programs that make a list of system calls, and write down their results.

They are for ARM, or for x86-64 to reach the calls that only it has.
"""

import struct
from dataclasses import dataclass

from tests.support.commands import needs

needs_qemu = needs("bwrap", "busybox", "qemu-arm-static", "qemu-aarch64-static")
CPUS = ["arm64", "arm"]
HERE = -100  # AT_FDCWD
RESULTS_FD = 9

_BASE, _DATA, _RESULTS, _STACK_POINTER, _SIZE = 0x400000, 0x404000, 0x408000, 0x407FF8, 0x20000
BUFFER = 0x409000  # zeros, up to the end
# On AArch64 and on ARM.
_NUMBERS = {
    "exit": (94, 248), "openat": (56, 322), "read": (63, 3), "write": (64, 4), "close": (57, 6),
    "execve": (221, 11), "mmap": (222, 192), "ftruncate": (46, 93), "sendfile": (71, 187),
    "lsetxattr": (6, 227), "lgetxattr": (9, 230), "readlinkat": (78, 332), "ioctl": (29, 54),
    "memfd_create": (279, 385), "fchdir": (50, 133), "mkdirat": (34, 323), "chroot": (51, 61),
    "socket": (198, 281), "kill": (129, 37), "ptrace": (117, 26), "unlinkat": (35, 328),
    "pause": (73, 336), "lseek": (62, 19), "writev": (66, 146), "truncate": (45, 92),
    "fsync": (82, 118),
}  # fmt: skip
_X86_64_NUMBERS = {
    "exit": 231, "write": 1, "open": 2, "stat": 4, "lstat": 6, "mmap": 9, "ioctl": 16,
    "pwrite": 18, "msync": 26, "creat": 85, "utime": 132, "mknod": 133, "reboot": 169,
    "setxattr": 188, "getxattr": 191, "listxattr": 194, "removexattr": 197, "utimes": 235,
    "fallocate": 285, "pwritev": 296, "renameat2": 316, "sendfile": 40,
}  # fmt: skip


@dataclass(frozen=True)
class Word:
    """The word of memory at an address, which may itself be a Word, plus an offset."""

    address: object
    offset: int = 0


def result(index):
    return Word(_RESULTS + 8 * index)


class _Arm64:
    word = 8

    def number(self, register, value):
        parts = [(value >> 16 * n) & 0xFFFF for n in range(4)]
        return [
            (0xF2800000 if n else 0xD2800000) | n << 21 | part << 5 | register
            for n, part in enumerate(parts)
        ]

    def load(self, register, offset):
        return [0xF9400000 | offset // 8 << 10 | register << 5 | register]

    def keep_first(self, address):
        return [*self.number(1, address), 0xF9000020]

    def keep_stack(self):
        return [0x910003E0, *self.keep_first(_STACK_POINTER)]

    def call(self, name):
        return [*self.number(8, _NUMBERS[name][0]), 0xD4000001]

    store_byte = 0x39000001  # the second argument, at the first


class _Arm:
    word = 4

    def number(self, register, value):
        halves = (0xE3000000, value & 0xFFFF), (0xE3400000, value >> 16 & 0xFFFF)
        return [code | half >> 12 << 16 | register << 12 | half & 0xFFF for code, half in halves]

    def load(self, register, offset):
        return [0xE5900000 | register << 16 | register << 12 | offset]

    def keep_first(self, address):
        return [*self.number(1, address), 0xE5810000]

    def keep_stack(self):
        return [0xE1A0000D, *self.keep_first(_STACK_POINTER)]

    def call(self, name):
        return [*self.number(7, _NUMBERS[name][1]), 0xEF000000]

    store_byte = 0xE5C01000


class _X86_64:
    """Each instruction is padded to whole words, with nops."""

    word = 8

    def words(self, code):
        padded = code.ljust(-(-len(code) // 4) * 4, b"\x90")
        return [word for (word,) in struct.iter_unpack("<I", padded)]

    def number(self, argument, value):
        high, low = divmod((7, 6, 2, 10, 8, 9)[argument], 8)
        return self.words(bytes([0x48 | high, 0xB8 | low]) + struct.pack("<q", value))

    def load(self, argument, offset):
        high, low = divmod((7, 6, 2, 10, 8, 9)[argument], 8)
        return self.words(
            bytes([0x48 | 5 * high, 0x8B, 0x80 | 9 * low]) + struct.pack("<i", offset)
        )

    def keep_first(self, address):
        return self.words(b"\x48\xa3" + struct.pack("<Q", address))

    def keep_stack(self):
        return []

    def call(self, name):
        return self.words(b"\xb8" + struct.pack("<I", _X86_64_NUMBERS[name]) + b"\x0f\x05")

    store_byte = 0x90378840


def from_stack(cpu, index):
    """argc is word 0 of a new program's stack, and then come argv and the environment."""
    return Word(Word(_STACK_POINTER), index * (8 if cpu == "arm64" else 4))


def arm_program(cpu, *calls, status=0, extra=b"", linker=None, is_linker=False):
    """Each call is a name and its arguments: numbers, Words, bytes, or lists of bytes.

    The name "store" puts a byte at an address. At the end the results go to RESULTS_FD.
    """
    machine, data = {"arm64": _Arm64, "arm": _Arm, "x86-64": _X86_64}[cpu](), bytearray()

    def place(value):
        if isinstance(value, list):
            table = [*map(place, value), 0]
            value = b"".join(each.to_bytes(machine.word, "little") for each in table)
        address = _DATA + len(data)
        data.extend(value.ljust(len(value) // 8 * 8 + 8, b"\0"))
        return address

    def argument(register, value):
        if isinstance(value, Word):
            return argument(register, value.address) + machine.load(register, value.offset)
        return machine.number(register, value if isinstance(value, int) else place(value))

    code = machine.keep_stack()
    ending = ("write", RESULTS_FD, _RESULTS, 8 * len(calls)), ("exit", status)
    for index, (name, *arguments) in enumerate((*calls, *ending)):
        for register, value in enumerate(arguments):
            code += argument(register, value)
        code += [machine.store_byte] if name == "store" else machine.call(name)
        code += machine.keep_first(_RESULTS + 8 * index)
    interpreter = place(linker) - _BASE if linker else None
    body = struct.pack(f"<{len(code)}I", *code).ljust(_DATA - _BASE - 256, b"\0") + data
    base = 16 * _BASE if is_linker else _BASE  # a linker shares the data of its program
    return _headers(cpu, base, 256 + len(body), interpreter, len(linker or b"")) + body + extra


def _headers(cpu, base, size, linker_at, linker_length):
    segments = [(1, 0, base, size, _SIZE, 7, 0x1000)]
    if linker_at:
        segments.insert(0, (3, linker_at, _BASE + linker_at, *[linker_length + 1] * 2, 4, 1))
    entry, count = base + 256, len(segments)
    if "64" in cpu:
        number = 183 if cpu == "arm64" else 62
        head = struct.pack("<HHIQQQI6H", 2, number, 1, entry, 64, 0, 0, 64, 56, count, 0, 0, 0)
        rows = [struct.pack("<II6Q", k, f, o, a, a, s, m, p) for k, o, a, s, m, f, p in segments]
    else:
        head = struct.pack("<HH5I6H", 2, 40, 1, entry, 52, 0, 0x5000000, 52, 32, count, 0, 0, 0)
        rows = [struct.pack("<8I", k, o, a, a, s, m, f, p) for k, o, a, s, m, f, p in segments]
    start = b"\x7fELF" + bytes([2 if "64" in cpu else 1, 1, 1])
    return (start.ljust(16, b"\0") + head + b"".join(rows)).ljust(256, b"\0")


def results_of(data):
    """Reads what a program wrote to RESULTS_FD. A failure is minus its errno."""
    return [low for low, _ in struct.iter_unpack("<ii", data)]
