"""A device and something to rehearse on it, for each kind of update.

Each of KINDS takes a scratch folder and a key, and gives the device's folder and the scenarios.
"""

from functools import partial
from unittest import mock

from otatools.rehearsal.run import rehearsal
from otatools.rehearsal.scenarios import Scenario, scenarios_for
from recovery.arguments import COMMAND_FILE
from tests.support.builds import (
    BLOCK,
    Link,
    apk,
    as_lines,
    build,
    noise,
    properties,
    prose,
    target_files,
)
from tests.support.devices import BY_NAME, Phone
from tests.support.payloads import apply
from tests.support.virtual_ab import (
    ROOMY,
    TIGHT,
    compressed,
    half_merge,
    incremental,
    reboot,
    virtual_ab_phone,
    whole,
)
from updater.base.sizes import KIB, MIB
from updater.device.bcb import BOOT_RECOVERY, Bcb, write_bcb
from updater.device.virtual.device import VirtualDevice
from updater.options import RunOptions

STATIC = {"boot": MIB, "system": 4 * MIB}
_GROUP = {
    "super_partition_groups": "main",
    "super_main_group_size": 8 * MIB,
    "super_main_partition_list": "system vendor",
}
_FLASH = f'package_extract_file("boot.img", "{BY_NAME}boot");'
_STAGES = f"""
if get_stage("/misc") == "2/3" then
  package_extract_file("recovery.img", "{BY_NAME}recovery");
  set_stage("/misc", "3/3");
  reboot_now("/misc", "recovery");
else if get_stage("/misc") == "3/3" then
  package_extract_file("boot.img", "{BY_NAME}boot");
else
  package_extract_file("recovery.img", "{BY_NAME}boot");
  set_stage("/misc", "2/3");
  reboot_now("/misc", "");
endif endif;
"""


def rehearse(device, scenarios, cuts=None, *, seed=0, in_process=False, **how):
    """`in_process` runs the first install in this process too, where a test's patches hold."""
    with (
        mock.patch.object(VirtualDevice, "updates_in_process", in_process),
        rehearsal(device, scenarios, RunOptions(), seed) as prepared,
    ):
        return prepared.run(cuts, **how)


def _changed(data, number):
    return data if number == 1 else data[:5000] + b"a change" + data[5000:-8]


def _images(number):
    """In build 2 system grows and its parts change places, and vendor shrinks."""
    first, second, third = (noise(24 * BLOCK, seed) for seed in range(3))
    text = _changed(prose(40 * BLOCK), number)
    system = [first, second, text, third] if number == 1 else [second, first, third, text]
    return {
        "boot": _changed(noise(16 * BLOCK, 7), number),
        "system": b"".join(system) + (bytes(8 * BLOCK) + noise(32 * BLOCK, 8)) * (number - 1),
        "vendor": _changed(noise(48 * BLOCK, 9), number)[: (64 - 16 * number) * BLOCK],
    }


def _files(number):
    return {
        "app/Clock.apk": apk(classes=_changed(prose(30_000, 1), number)),
        "bin/toolbox": _changed(noise(20_000, 2), number),
        "bin/ls": Link("toolbox"),
        "etc/hosts": "127.0.0.1 localhost\n",
        f"etc/only-in-{number}/notes": prose(3000, number),
        f"lib/moved-in-{number}.so": noise(9000, 3),
        "xbin/changes-type": Link("../bin/toolbox") if number == 1 else "a file",
    }


def _phone(scratch, key, partitions, number=1, **spec):
    phone = Phone(scratch / "phone", key, partitions, properties=properties(number), **spec)
    for path in "/data/photos/1.jpg", "/cache/junk":
        phone.write(path, noise(5000))
    return phone


def file_ota(scratch, key, incremental):
    def files_of(number):
        contents = {f"SYSTEM/{path}": data for path, data in _files(number).items()}
        contents["IMAGES/boot.img"] = _images(number)["boot"]
        return target_files(scratch, number, contents, sdk=21)

    phone, old = _phone(scratch, key, STATIC), files_of(1)
    assert phone.install(build(key, old, kind="file")).success
    package = build(key, files_of(2), old if incremental else None, "file")
    return phone.folder, scenarios_for(package)


def image_ota(scratch, key, kind, incremental, dynamic=False, cache=64 * MIB, **fields):
    names = ["boot", "system", "vendor"][: 2 + dynamic]
    old, new = (2, 1) if fields.get("downgrade") else (1, 2)

    def files_of(number):
        contents = {f"IMAGES/{name}.img": _images(number)[name] for name in names}
        info = {"cache_size": cache} | (_GROUP if dynamic else {})
        return target_files(scratch, number, contents, **info)

    logical = {name: (len(_images(old)[name]), "main") for name in names[1:]}
    layout = {"super_size": 20 * MIB, "groups": {"main": 8 * MIB}} if dynamic else {}
    partitions = STATIC | {"cache": cache} | (logical if dynamic else {})
    phone = _phone(scratch, key, partitions, old, ab=kind == "ab", **layout)
    for name in names:
        phone.write(BY_NAME + name + "_a" * (kind == "ab"), _images(old)[name])
    source = files_of(old) if incremental else None
    package = build(key, files_of(new), source, kind, **fields)
    return phone.folder, scenarios_for(package)


def staged_install(scratch, key):
    phone = _phone(scratch, key, {"boot": MIB, "recovery": MIB})
    entries = {
        "boot.img": noise(20_000, 1),
        "recovery.img": noise(20_000, 2),
        "META-INF/com/android/metadata": as_lines({"post-build": "acme/demo/demo:11/B2"}),
    }
    return phone.folder, scenarios_for(phone.package(_STAGES, entries))


def install_with_long_arguments(scratch, key):
    """They fill both of the BCB's sectors, and are rewritten for the wipe."""
    phone = _phone(scratch, key, STATIC)
    package = phone.package(_FLASH, {"boot.img": noise(9000)})
    return phone.folder, scenarios_for(package, [f"--reason={'x' * 390}", "--wipe_cache"])


class _ByCommandFile(Scenario):
    """As until Android 7: the package and the request are on /cache, which is then wiped."""

    name = "install"

    def __init__(self, package):
        self._package = package

    def prepare(self, device):
        device.ensure_mounted("/cache")
        device.files.make_directories("/cache/recovery")
        device.files.write("/cache/ota.zip", [self._package.read_bytes()])
        device.files.write(COMMAND_FILE, [b"--update_package=/cache/ota.zip\n--wipe_cache\n"])
        device.sync()

    def ask(self, device):
        write_bcb(device, Bcb(BOOT_RECOVERY))


def install_by_command_file(scratch, key):
    phone = _phone(scratch, key, STATIC)
    return phone.folder, [_ByCommandFile(phone.package(_FLASH, {"boot.img": noise(9000)}))]


def virtual_ab(scratch, key, make_payload, super_size=TIGHT, **headers):
    phone = virtual_ab_phone(
        lambda *a, **spec: Phone(scratch / "phone", key, *a, **spec), super_size
    )
    return phone.folder, scenarios_for(make_payload(key).zip(scratch / "ota.zip", **headers))


def wipe_with_snapshots(scratch, key, is_merging):
    phone = virtual_ab_phone(lambda *a, **spec: Phone(scratch / "phone", key, *a, **spec))
    assert apply(phone, incremental(key)).success
    half_merge(phone) if is_merging else reboot(phone)
    return phone.folder, scenarios_for(None, ["--wipe_data"])


def wipe(scratch, key, argument):
    return _phone(scratch, key, STATIC).folder, scenarios_for(None, [argument])


_block, _ab = partial(image_ota, kind="block"), partial(image_ota, kind="ab")
KINDS = {
    "file-based, full": partial(file_ota, incremental=False),
    "file-based, incremental": partial(file_ota, incremental=True),
    "block, full": partial(_block, incremental=False),
    "block, incremental": partial(_block, incremental=True),
    "block, incremental, little room on /cache": partial(_block, incremental=True, cache=400 * KIB),
    "block, full, with a data wipe": partial(_block, incremental=False, wipe=True),
    "block, downgrade": partial(_block, incremental=True, downgrade=True),
    "dynamic partitions, full": partial(_block, incremental=False, dynamic=True),
    "dynamic partitions, incremental": partial(_block, incremental=True, dynamic=True),
    "A/B, full": partial(_ab, incremental=False),
    "A/B, incremental, dynamic partitions": partial(_ab, incremental=True, dynamic=True),
    "A/B, downgrade with a powerwash": partial(_ab, incremental=True, downgrade=True),
    "Virtual A/B, incremental": partial(virtual_ab, make_payload=incremental),
    "Virtual A/B, version 3 in super, powerwash": partial(
        virtual_ab,
        make_payload=partial(incremental, settings=compressed("zstd", 3)),
        super_size=ROOMY,
        POWERWASH="1",
    ),
    "Virtual A/B, full, over the old slot": partial(virtual_ab, make_payload=whole),
    "Virtual A/B, wipe before the merge": partial(wipe_with_snapshots, is_merging=False),
    "Virtual A/B, wipe during the merge": partial(wipe_with_snapshots, is_merging=True),
    "three stages": staged_install,
    "long arguments, then a cache wipe": install_with_long_arguments,
    "command file and package on /cache": install_by_command_file,
    "factory reset": partial(wipe, argument="--wipe_data"),
    "cache wipe": partial(wipe, argument="--wipe_cache"),
}
