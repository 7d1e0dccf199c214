"""Virtual devices and signed packages for tests. `conftest.py` offers them as fixtures."""

import json
import zipfile

from keys.signing import SigningKey, key_paths, sign_package
from recovery.system import RecoverySystem
from tests.support.commands import run
from updater.base.sizes import MIB
from updater.device.transfer import contents
from updater.device.virtual.create import create_device
from updater.device.virtual.device import VirtualDevice
from updater.device.virtual.spec import DeviceSpec, PartitionSpec
from updater.functions.context import Context
from updater.interpreter import run_script
from updater.options import RunOptions
from updater.package.archive import Archive
from updater.package.launcher import LAUNCHER
from updater.package.layout import UPDATE_BINARY, UPDATER_SCRIPT
from updater.pipe import StatusChannel, Verb

BY_NAME = "/dev/block/by-name/"
MOUNT_SYSTEM = f'mount("ext4", "EMMC", "{BY_NAME}system", "/system");\n'


def write_zip(path, script=None, entries=(), updater=LAUNCHER):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        if updater is not None:
            archive.writestr(UPDATE_BINARY, updater)
        if script is not None:
            archive.writestr(UPDATER_SCRIPT, script)
        for name, data in dict(entries).items():
            archive.writestr(name, data)
    return path


def sign(package, key):
    signed = package.with_name(f"signed-{package.name}")
    with signed.open("w+b") as output:
        sign_package(package, SigningKey.load(key), output)
    return signed


class ScriptRun:
    """What a script did, as its status pipe tells it."""

    def __init__(self, result, messages):
        self.status, self.explanation = result.status, result.explanation
        self.reboot_to, self.messages = result.reboot_to, messages
        self.printed, self.warnings = self.sent(Verb.UI_PRINT), self.sent(Verb.WARN)

    def sent(self, verb):
        return [message.text for message in self.messages if message.verb is verb]


class Phone:
    """A virtual device that trusts `key`. Partitions are NAME=size or NAME=(size, group)."""

    def __init__(self, scratch, key, partitions=None, **spec):
        scratch.mkdir(exist_ok=True)
        self.scratch, self.key, self.folder = scratch, key, scratch / "device"
        self._packages = 0
        sizes = partitions or {"boot": MIB, "recovery": MIB, "system": 16 * MIB}
        specs = [
            PartitionSpec(name, *(size if isinstance(size, tuple) else [size]))
            for name, size in sizes.items()
        ]
        spec.setdefault("trust_stores", {"key.pem": key_paths(key)[1].read_bytes()})
        create_device(self.folder, DeviceSpec(specs, **spec))

    def __call__(self, verb, *arguments, **options):
        """Runs `recovery VERB` on this device."""
        return run("recovery", verb, "-d", self.folder, *arguments, **options)

    def open(self, **options):
        return VirtualDevice.open(self.folder, durable=False, **options)

    def status(self):
        return json.loads(self("status", "--json").stdout)

    def write(self, path, data):
        with self.open() as device:
            if device.partition_at(path):
                with device.open_partition(path, writable=True) as partition:
                    partition.write(0, data)
            else:
                device.forget_last_boot()
                device.ensure_mounted(path)
                device.files.make_directories(path.rpartition("/")[0] or "/")
                device.files.write(path, [data])

    def read(self, path):
        with self.open() as device, contents(device, path) as (_, _, chunks):
            return b"".join(chunks)

    def tree(self, path):
        """FileInfo by path."""
        with self.open() as device:
            device.ensure_mounted(path)
            return dict(device.files.walk(path))

    def zip(self, script=None, entries=(), updater=LAUNCHER):
        self._packages += 1
        return write_zip(self.scratch / f"package{self._packages}.zip", script, entries, updater)

    def package(self, script=None, entries=(), updater=LAUNCHER):
        return sign(self.zip(script, entries, updater), self.key)

    def install(self, package):
        """Through recovery, in this process but for the updater. Returns the Outcome."""
        return RecoverySystem(self.folder).install_package(package)

    def run_script(
        self, script, entries=(), is_retry=False, assume_files=False, updater=LAUNCHER, **options
    ):
        """Runs a script in this process, as the updater would with /cache mounted."""
        messages = []
        with self.open() as device, Archive.open(self.zip(script, entries, updater)) as package:
            device.ensure_mounted("/cache")
            device.lacks_earlier_build = assume_files
            status, fd = StatusChannel(messages.append), package.source.fileno()
            context = Context(device, package, fd, status, RunOptions(**options), is_retry)
            return ScriptRun(run_script(context), messages)
