"""A Virtual A/B device whose update is ready to be merged.

Half of the partition moves up by one block, which is the worst case: every batch of copies
overwrites its own sources, so goes through the scratch area. The other half is replaced by blocks
that lz4 halves.
"""

import hashlib
import random
from collections.abc import Iterator
from pathlib import Path

import zstandard

from tests.support.devices import Phone
from tests.support.payloads import BLOCK, PROPERTIES, Part, apply, extent
from tests.support.virtual_ab import compressed, reboot, snapshot_payload
from updater.base.sizes import MIB
from updater.package.payload.manifest import Manifest, OperationType

_STEP = 2 * MIB
_STEP_BLOCKS = _STEP // BLOCK


def updated_phone(folder: Path, key: Path, size: int) -> tuple[Phone, bytes]:
    """Returns it running from its snapshot, with the SHA-256 of the new image."""
    spec = {"virtual_ab": True, "super_size": size + MIB, "properties": PROPERTIES}
    phone, steps = Phone(folder, key, {"system": (size, "main")}, **spec), size // _STEP // 2
    old, new = hashlib.sha256(), hashlib.sha256(bytes(BLOCK))
    with phone.open() as device, device.open_partition("system_a", writable=True) as system:
        for index, chunk in enumerate(_old_chunks(steps)):
            system.write(index * _STEP, chunk)
            old.update(chunk)
            new.update(chunk[:-BLOCK] if index == steps - 1 else chunk)
    noise = random.Random(1).randbytes
    fresh = b"".join(noise(BLOCK // 2) * 2 for _ in range(8)) * (_STEP_BLOCKS // 8)
    half, packed = steps * _STEP_BLOCKS, zstandard.compress(fresh)
    part = Part("system", b"", b"").add("ZERO", [(0, 1)])
    copy = {"src_extents": [extent(0, half - 1)], "dst_extents": [extent(1, half - 1)]}
    part.operations.append(({"type": OperationType.SOURCE_COPY, **copy}, b""))
    for start in range(half, 2 * half, _STEP_BLOCKS):
        part.add("REPLACE_ZSTD", [(start, _STEP_BLOCKS)], data=packed)
        new.update(fresh)

    def describe_images(manifest: Manifest) -> None:
        [system] = manifest.partitions
        system.old_partition_info.size, system.old_partition_info.hash = size // 2, old.digest()
        system.new_partition_info.size, system.new_partition_info.hash = size, new.digest()

    payload = snapshot_payload(key, part, limit=0, settings=compressed(), edit=describe_images)
    if not (result := apply(phone, payload)).success:
        raise RuntimeError(result.message)
    reboot(phone)
    phone("slot", "--mark-successful")
    return phone, new.digest()


def system_sha256(phone: Phone) -> bytes:
    digest = hashlib.sha256()
    with phone.open() as device, device.open_base("system_b") as system:
        for chunk in system.chunks():
            digest.update(chunk)
    return digest.digest()


def _old_chunks(count: int) -> Iterator[bytearray]:
    """No two blocks are equal."""
    chunk = bytearray(random.Random(0).randbytes(_STEP))
    for index in range(count):
        for byte, value in enumerate(index.to_bytes(2)):
            chunk[byte::BLOCK] = bytes([value]) * _STEP_BLOCKS
        yield chunk
