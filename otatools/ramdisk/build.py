"""Decides what goes into recovery's ramdisk."""

import contextlib
import ipaddress
import os
import re
import shlex
import stat
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from edify.text import to_bytes
from keys.trust import parse_trust_store
from otatools.ramdisk.archive import Ramdisk
from otatools.ramdisk.errors import RamdiskError
from otatools.ramdisk.kernel_modules import KernelModules
from otatools.ramdisk.native import NativeFiles
from otatools.ramdisk.python import LOADED_BY_NAME, add_python
from otatools.ramdisk.system import System, ThisMachine
from recovery.address import parse_address
from recovery.settings import UI_PROPERTY, VIEWS
from recovery.sideload.gadget import KERNEL_MODULES, usb_ids
from recovery.sideload.install import LISTEN_PROPERTY
from updater.base.elf import elf_architecture
from updater.base.sizes import GIB, format_size
from updater.device.base import BY_NAME
from updater.device.fstab import MACHINE_FSTAB, Fstab
from updater.device.linux import identity
from updater.device.linux.mkfs import MAKERS
from updater.errors import MissingToolError
from updater.package.launcher import HEADER_SIZE

FORMAT_VERSION = 1
MAX_RAMDISK_SIZE = GIB

_SKELETON = Path(__file__).parent / "skeleton"
_FOLDERS = ("/dev", "/etc/recovery.d", "/proc", "/root", "/sbin", "/sys", "/tmp", "/usr/lib")
_LINKS = {
    "/bin": "sbin",
    "/lib": "usr/lib",
    "/lib64": "usr/lib",
    "/usr/lib64": "lib",
    "/etc/mtab": "/proc/mounts",
}
_APPLETS = "awk cttyhack dd grep insmod ip mount poweroff reboot seq setsid sh sleep stty"
# For logical partitions, block maps, snapshots, buttons and sideloading over USB.
_USEFUL_MODULES = ("dm_mod", "fuse", "loop", "evdev", *KERNEL_MODULES)
_INTERFACE = re.compile(r"[\w.-]{1,15}", re.ASCII)


@dataclass(frozen=True)
class RamdiskSpec:
    fstab: Fstab
    trust_stores: Mapping[str, bytes]  # by the name that errors call each
    properties: Mapping[str, str] = field(default_factory=dict)
    files: Mapping[str, Path] = field(default_factory=dict)  # by their path in the ramdisk
    programs: Sequence[Path] = ()  # for /sbin, with their libraries
    module_folder: Path | None = None
    modules: Sequence[str] = ()
    networks: Mapping[str, str] = field(default_factory=dict)  # interface: "dhcp" or ADDRESS/PREFIX


def build_ramdisk(spec: RamdiskSpec, open_system: Callable[[], System] = ThisMachine) -> Ramdisk:
    """The system is opened once the inputs have been checked, since that may take downloads."""
    if sys.platform != "linux":
        raise RamdiskError("a ramdisk is made of Linux's programs: build it on Linux")
    for source in spec.files.values():
        source.stat()  # they go in last, to replace ours, but a slip need not wait for that
    ramdisk = Ramdisk()
    _add_skeleton(ramdisk)
    _add_keys(ramdisk, spec.trust_stores)
    _add_properties(ramdisk, spec.properties)
    _add_configuration(ramdisk, spec, _add_modules(ramdisk, spec))
    system = open_system()
    native = NativeFiles(ramdisk, system)
    _add_busybox(ramdisk, native, system)
    _add_file_system_tools(native, system, spec.fstab)
    for program in spec.programs:
        _add_program(native, system, program)
    scripts = [script for source in spec.files.values() for script in _python_files(source)]
    add_python(ramdisk, native, system, scripts)
    native.add_libraries(LOADED_BY_NAME)
    for path, source in spec.files.items():
        _add_extra(ramdisk, path, source.resolve())
    return ramdisk


def _add_skeleton(ramdisk: Ramdisk) -> None:
    for folder in _FOLDERS:
        ramdisk.add_folder(folder)
    for path, target in _LINKS.items():
        ramdisk.add_link(path, target)
    ramdisk.add_character_device("/dev/console", 5, 1)  # init's output, before /dev is mounted
    if not (_SKELETON / "init").is_file():
        raise RamdiskError(f"{_SKELETON}/init is missing; install edify-recovery again")
    for source in filter(Path.is_file, _SKELETON.rglob("*")):
        data = source.read_bytes()
        mode = 0o755 if data.startswith(b"#!") else 0o644
        ramdisk.add_file(f"/{source.relative_to(_SKELETON)}", data, mode)


def _add_keys(ramdisk: Ramdisk, trust_stores: Mapping[str, bytes]) -> None:
    for number, (name, store) in enumerate(trust_stores.items(), 1):
        if not parse_trust_store(store, name):
            raise RamdiskError(f"{name} holds no key; `ota keygen` makes one")
        ramdisk.add_file(f"{identity.KEYS_FOLDER}/{number}", store)


def _add_properties(ramdisk: Ramdisk, properties: Mapping[str, str]) -> None:
    """A wrong setting is refused now, when it does not yet take a serial cable to find."""
    if properties.get(UI_PROPERTY, VIEWS[0]) not in VIEWS:
        raise RamdiskError(f"{UI_PROPERTY} must be one of {', '.join(VIEWS)}")
    try:
        parse_address(properties.get(LISTEN_PROPERTY, ""))
    except ValueError as error:
        raise RamdiskError(f"{LISTEN_PROPERTY} is wrong: {error}") from error
    usb_ids(properties)
    lines = [f"{key}={value}" for key, value in properties.items()]
    if broken := next((line for line in lines if re.search(r"[\r\n]", line)), None):
        raise RamdiskError(f"the property {broken!r} has a line break")
    ramdisk.add_file(identity.PROPERTY_FILE, to_bytes("".join(f"{line}\n" for line in lines)))


def _add_modules(ramdisk: Ramdisk, spec: RamdiskSpec) -> list[str]:
    if spec.module_folder is None:
        return []
    file_systems = [entry.fs_type for entry in spec.fstab if entry.is_mountable]
    modules = KernelModules(spec.module_folder).select(
        spec.modules, optional=[*file_systems, *_USEFUL_MODULES]
    )
    for name, module in modules.items():
        ramdisk.add_file(f"/lib/modules/{name}.ko", module)
    return list(modules)


def _add_configuration(ramdisk: Ramdisk, spec: RamdiskSpec, modules: Sequence[str]) -> None:
    ramdisk.add_file(MACHINE_FSTAB, to_bytes(str(spec.fstab)))
    for entry in spec.fstab:
        if entry.is_mountable:
            ramdisk.add_folder(entry.mount_point)
    misc = spec.fstab.at("/misc")
    for_init = {
        "FORMAT_VERSION": str(FORMAT_VERSION),
        "MISC": misc.device if misc else f"{BY_NAME}misc",
        "MODULES": " ".join(modules),
        "NETWORKS": " ".join(_network(*pair) for pair in spec.networks.items()),
    }
    text = "".join(f"{name}={shlex.quote(value)}\n" for name, value in for_init.items())
    ramdisk.add_file(identity.RAMDISK_MARKER, to_bytes(text))


def _network(interface: str, address: str) -> str:
    with contextlib.suppress(ValueError):
        if _INTERFACE.fullmatch(interface) and address == "dhcp":
            return f"{interface}=dhcp"
        if _INTERFACE.fullmatch(interface) and "/" in address:
            return f"{interface}={ipaddress.ip_interface(address)}"
    raise RamdiskError(
        f"{interface}={address} is no network: write eth0=dhcp or usb0=192.168.7.2/24"
    )


def _add_busybox(ramdisk: Ramdisk, native: NativeFiles, system: System) -> None:
    busybox = system.program("busybox", "Building a ramdisk", "busybox-static")
    applets = system.applets(busybox)
    if missing := sorted(set(_APPLETS.split()) - set(applets)):
        raise RamdiskError(
            f"{busybox} lacks {', '.join(missing)}; put a fuller one first on PATH "
            "(Debian: busybox-static)"
        )
    for applet in applets:
        ramdisk.add_link(f"/sbin/{applet}", "busybox")
    native.add("/sbin/busybox", busybox)


def _add_file_system_tools(native: NativeFiles, system: System, fstab: Fstab) -> None:
    """Adds those that the fstab calls for, and whichever others are installed."""
    needed = {MAKERS[entry.fs_type].name for entry in fstab if entry.fs_type in MAKERS}
    packages = {maker.name: maker.debian_package for maker in MAKERS.values()}
    packages |= dict.fromkeys(("tune2fs", "e2fsck", "resize2fs"), "e2fsprogs")
    for name, package in packages.items():
        try:
            native.add(f"/sbin/{name}", system.program(name, "This fstab", package))
        except MissingToolError:
            if name in needed:
                raise


def _add_program(native: NativeFiles, system: System, program: Path) -> None:
    with program.open("rb") as file:
        built_for = elf_architecture(file.read(HEADER_SIZE))
    if built_for not in system.architectures:
        raise RamdiskError(
            f"{program} is not a compiled program for {system.architectures[0]}; "
            "--file adds any file as it is"
        )
    native.add(f"/sbin/{program.name}", program.absolute())


def _python_files(source: Path) -> Iterator[Path]:
    for path in filter(Path.is_file, [source, *sorted(source.rglob("*"))]):
        with path.open("rb") as file:
            if path.suffix == ".py" or re.match(rb"#!.*\bpython3", file.read(HEADER_SIZE)):
                yield path


def _add_extra(ramdisk: Ramdisk, path: str, source: Path) -> None:
    status = source.lstat()
    if stat.S_ISLNK(status.st_mode):
        ramdisk.add_link(path, os.readlink(source))
    elif stat.S_ISDIR(status.st_mode):
        ramdisk.add_folder(path)
        for entry in sorted(source.iterdir()):
            _add_extra(ramdisk, f"{path.rstrip('/')}/{entry.name}", entry)
    elif not stat.S_ISREG(status.st_mode):
        raise RamdiskError(f"{source} is no file, folder or symlink")
    elif ramdisk.size + status.st_size > MAX_RAMDISK_SIZE:
        raise RamdiskError(
            f"{source} takes the ramdisk past its limit of {format_size(MAX_RAMDISK_SIZE)}"
        )
    else:
        ramdisk.add_file(path, source.read_bytes(), stat.S_IMODE(status.st_mode))
