"""A small writer of A/B payloads, and devices to apply them to."""

import base64
import bz2
import hashlib
import lzma
import zipfile
from dataclasses import dataclass, field

import zstandard

from keys.signing import SigningKey
from tests.support.block_otas import BLOCK
from tests.support.block_otas import noise as noise
from tests.support.devices import BY_NAME, sign
from updater.base.sizes import MIB
from updater.device.slots import read_boot_control
from updater.engine.request import Request
from updater.engine.update import apply_request
from updater.options import RunOptions
from updater.package.payload import signatures
from updater.package.payload.container import encode_metadata
from updater.package.payload.manifest import Manifest, OperationType
from updater.patch.bsdiff import make_bsdiff

BUILT = 1_700_000_000
PROPERTIES = {
    "ro.product.device": "demo",
    "ro.build.date.utc": str(BUILT),
    "ro.build.fingerprint": "demo/demo/demo:14/OLD/1:user/release-keys",
}
METADATA = {
    "ota-type": "AB",
    "pre-device": "demo",
    "post-timestamp": str(BUILT + 100),
    "post-build": "demo/demo/demo:14/NEW/2:user/release-keys",
}
PACKERS = {
    "REPLACE": bytes,
    "REPLACE_BZ": bz2.compress,
    "REPLACE_XZ": lambda data: lzma.compress(data, check=lzma.CHECK_NONE, preset=0),
    "REPLACE_ZSTD": zstandard.compress,
}


def sha256(data):
    return hashlib.sha256(data).digest()


def blocks_of(image, extents):
    return b"".join(image[start * BLOCK : (start + count) * BLOCK] for start, count in extents)


@dataclass
class Part:
    """One partition. `fields` are further ones of its PartitionUpdate."""

    name: str
    new: bytes
    old: bytes | None = None
    fields: dict = field(default_factory=dict)
    operations: list = field(default_factory=list)

    def add(self, kind, target, source=(), data=None):
        """Extents are (start, count). The data is made from the images unless it is given."""
        if data is None and kind in PACKERS:
            data = PACKERS[kind](blocks_of(self.new, target))
        elif data is None and kind.endswith("BSDIFF"):
            images = blocks_of(self.old, source), blocks_of(self.new, target)
            data = make_bsdiff(*images, use_brotli=kind == "BROTLI_BSDIFF")
        entry = {"type": OperationType[kind], "dst_extents": _extents(target)}
        if source:
            entry["src_extents"] = _extents(source)
            entry["src_sha256_hash"] = sha256(blocks_of(self.old, source))
        self.operations.append((entry, data or b""))
        return self


def full(name, image, kind="REPLACE", step=16, **fields):
    part, count = Part(name, image, fields=fields), -(-len(image) // BLOCK)
    for start in range(0, count, step):
        part.add(kind, [(start, min(step, count - start))])
    return part


def extent(start, count):
    return {"start_block": start, "num_blocks": count}


def _extents(pairs):
    return [extent(*pair) for pair in pairs]


class Payload:
    """`edit` may change the manifest before it is signed. With no key it is not signed."""

    def __init__(self, key, *parts, edit=None, **fields):
        self.key, self.parts = key, parts
        is_delta = any(part.old is not None for part in parts) or fields.get("partial_update")
        defaults = {"max_timestamp": BUILT + 100, "minor_version": 9 if is_delta else 0}
        manifest, blobs = Manifest(**{**defaults, **fields}), bytearray()
        for part in parts:
            _add_partition(manifest, part, blobs)
        signer = key and SigningKey.load(key)
        size = signatures.signatures_size(signer) if signer else 0
        if signer:
            manifest.signatures_offset, manifest.signatures_size = len(blobs), size
        if edit:
            edit(manifest)
        self.metadata = encode_metadata(manifest, size)
        first, last = (
            signatures.sign(signer, sha256(signed)) if signer else b""
            for signed in (self.metadata, self.metadata + blobs)
        )
        self.data_start = len(self.metadata) + size
        self.data = self.metadata + first + blobs + last

    def headers(self, **extra):
        return {
            "FILE_HASH": base64.b64encode(sha256(self.data)).decode(),
            "FILE_SIZE": str(len(self.data)),
            "METADATA_HASH": base64.b64encode(sha256(self.metadata)).decode(),
            "METADATA_SIZE": str(len(self.metadata)),
            **extra,
        }

    def save(self, path):
        path.write_bytes(self.data)
        return path

    def zip(self, path, metadata=(), method=zipfile.ZIP_STORED, **headers):
        """A signed OTA. A value of None leaves a key out of the metadata."""
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("META-INF/com/android/metadata", lines(METADATA | dict(metadata)))
            archive.writestr("payload.bin", self.data, method)
            archive.writestr("payload_properties.txt", lines(self.headers(**headers)))
        return sign(path, self.key)


def lines(values):
    return "".join(f"{key}={value}\n" for key, value in values.items() if value is not None)


def _add_partition(manifest, part, blobs):
    update = manifest.partitions.add(partition_name=part.name, **part.fields)
    for info, image in (update.new_partition_info, part.new), (update.old_partition_info, part.old):
        if image is not None:
            info.size, info.hash = len(image), sha256(image)
    for entry, data in part.operations:
        operation = update.operations.add(**entry)
        if data:
            operation.data_offset, operation.data_length = len(blobs), len(data)
            operation.data_sha256_hash = sha256(data)
            blobs += data


def ab_phone(make_phone, partitions=None, properties=(), **spec):
    sizes = partitions or {"boot": MIB, "system": 4 * MIB}
    return make_phone(sizes, ab=True, properties=PROPERTIES | dict(properties), **spec)


def apply(phone, payload, headers=None, observer=None, stop=None, storage=None, **options):
    """In this process. `payload` is a Payload, a path or a URL; `storage` observes the store."""
    if isinstance(payload, Payload):
        headers = payload.headers() if headers is None else headers
        payload = payload.save(phone.scratch / "payload.bin")
    with phone.open(observer=storage) as device:
        request = Request(str(payload), headers=headers or {})
        return apply_request(device, request, observer, RunOptions(**options), stop)


def assert_installed(phone, payload, slot="b"):
    for part in payload.parts:
        assert phone.read(f"{BY_NAME}{part.name}_{slot}")[: len(part.new)] == part.new, part.name


def boot_control(phone):
    with phone.open() as device:
        return read_boot_control(device)


class Writes:
    """An observer of a device's store that lists its operations, and can fail one of them."""

    def __init__(self, fail_at=None, error=None):
        self.operations, self._fail_at, self._error = [], fail_at, error

    def before(self, operation):
        if operation.name.startswith("run/"):
            return
        self.operations.append((operation.kind.name, operation.name, operation.offset))
        if len(self.operations) - 1 == self._fail_at:
            raise self._error

    @property
    def changed(self):
        return {name for kind, name, _ in self.operations if not kind.startswith("SYNC")}


class Watcher:
    """An observer of the engine. `then` is called with each status and fraction."""

    def __init__(self, then=None):
        self.statuses, self.log, self._then = [], [], then

    def on_status(self, status, fraction):
        self.statuses.append((status, fraction))
        if self._then:
            self._then(status, fraction)

    def on_log(self, line):
        self.log.append(line)
