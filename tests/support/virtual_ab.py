"""A Virtual A/B phone, and payloads for it."""

from recovery.bootloader import power_cycle
from recovery.console import CallbackConsole
from tests.support.devices import BY_NAME
from tests.support.payloads import BLOCK, Part, Payload, Watcher, ab_phone, extent, full, noise
from updater.base.sizes import MIB
from updater.device.slots import read_boot_control, write_boot_control
from updater.engine import maintenance
from updater.engine.stopping import Stop
from updater.engine.update import attempt_on, conclude
from updater.engine.virtual_ab.lifecycle import snapshot_status
from updater.options import RunOptions
from updater.package.payload.manifest import CowMergeOperation

OLD = {"boot": noise(8, 1), "system": noise(64, 2), "vendor": noise(64, 3)}
ROOMY, TIGHT = 16 * MIB, MIB  # of super; the tight one has no room for a scratch area
GROUP_SIZE = 700 * 1024


def virtual_ab_phone(make_phone, super_size=TIGHT, images=OLD, **partitions):
    sizes = {name: (len(image), "main") for name, image in images.items()}
    sizes |= {"boot": MIB, **partitions}
    phone = ab_phone(make_phone, sizes, virtual_ab=True, super_size=super_size)
    for name, image in images.items():
        phone.write(f"{BY_NAME}{name}_a", image)
    phone.write("/data/photo", b"mine")
    return phone


def snapshot_payload(key, *parts, limit=GROUP_SIZE, settings=(), **fields):
    names = [part.name for part in parts if part.name != "boot"]
    group = {"name": "main", "size": limit, "partition_names": names}
    metadata = {"groups": [group], "snapshot_enabled": True, **dict(settings)}
    return Payload(key, *parts, dynamic_partition_metadata=metadata, **fields)


def compressed(param="lz4", version=2, **more):
    return {"vabc_enabled": True, "vabc_compression_param": param, "cow_version": version, **more}


def merge_operation(kind, source, target, offset=0):
    places = {"src_extent": extent(*source), "dst_extent": extent(*target)}
    return {"type": getattr(CowMergeOperation, f"COW_{kind}"), "src_offset": offset, **places}


def moved(name, old, moves, rest=b"", **fields):
    """The new image is the old one's runs, each (start, count), and then `rest`."""
    new = b"".join(old[start * BLOCK : (start + count) * BLOCK] for start, count in moves)
    part, at = Part(name, new + rest, old, fields), 0
    for start, count in moves:
        part.add("SOURCE_COPY", [(at, count)], [(start, count)])
        at += count
    return part.add("REPLACE_XZ", [(at, len(rest) // BLOCK)]) if rest else part


def incremental(key, **fields):
    """Vendor shrinks, and copies from the tail that system grows into. System's copies cross."""
    tangled = [(0, 4), (3, 12), (24, 8), (16, 8), (36, 28)]
    return snapshot_payload(
        key,
        full("boot", noise(8, 4)),
        moved("system", OLD["system"], tangled, noise(30, 5) + bytes(6 * BLOCK)),
        moved("vendor", OLD["vendor"], [(40, 24), (0, 8)]),
        **fields,
    )


def whole(key, seed=6, blocks=100, **fields):
    parts = full("system", noise(blocks, seed)), full("vendor", noise(40, seed + 1))
    return snapshot_payload(key, full("boot", noise(8, seed + 2)), *parts, **fields)


def reboot(phone, **how):
    """Returns the slot that runs afterwards."""
    with phone.open() as device:
        power_cycle(device, CallbackConsole(lambda _event: None), RunOptions(), **how)
        return device.slot


def merge(phone, successful=True, storage=None, observer=None, stop=None):
    with phone.open() as device:
        if successful:
            write_boot_control(device, read_boot_control(device).with_successful(device.slot))
    with phone.open(observer=storage) as device, attempt_on(device, observer, stop=stop) as attempt:
        return conclude(attempt, lambda: maintenance.merge(attempt))


def snapshots(phone):
    with phone.open() as device:
        return snapshot_status(device)


def assert_old(phone):
    for name, image in OLD.items():
        assert phone.read(f"{BY_NAME}{name}_a")[: len(image)] == image, name


def half_merge(phone):
    """Vendor, which shrinks, is merged, and system is not."""
    assert reboot(phone) == "b"
    stop = Stop()
    watcher = Watcher(lambda _status, fraction: fraction > 0.5 and stop.request())
    assert merge(phone, observer=watcher, stop=stop).code == 48
    assert snapshots(phone)["state"] == "merging"
