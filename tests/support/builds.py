"""Small Android builds, as target files, and packages made from them."""

import io
import os
import random
import struct
import zipfile
from functools import partial
from unittest import mock

from hypothesis import strategies as st

from keys.signing import SigningKey
from otatools.build.build import build_package
from otatools.build.job import BuildRequest, PackageType
from otatools.build_check import verify_build
from updater.base.source import BytesSource
from updater.options import RunOptions
from updater.package.payload.container import read_payload_metadata

BLOCK = 4096
FSTAB = """\
/dev/block/by-name/system /system ext4 ro wait
/dev/block/by-name/userdata /data ext4 noatime wait
/dev/block/by-name/boot /boot emmc defaults defaults
"""


class Link(str):
    """A symlink's target, among the contents of a tree."""


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def prose(size, seed=0):
    """Compresses about threefold, and has nothing long in common with that of another seed."""
    chance = random.Random(seed)
    words = [chance.randbytes(4).hex().encode() for _ in range(300)]
    return b" ".join(chance.choices(words, k=size // 9 + 1))[:size]


def apk(**entries):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, data in entries.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return stream.getvalue()


def sparse_image(*chunks):
    """Each chunk is bytes, or a number of blocks that are left out."""
    body, blocks = b"", 0
    for chunk in chunks:
        kind, data = (0xCAC3, b"") if isinstance(chunk, int) else (0xCAC1, chunk)
        count = len(data) // BLOCK or chunk
        body += struct.pack("<HHII", kind, 0, count, 12 + len(data)) + data
        blocks += count
    return struct.pack("<IHHHHIIII", 0xED26FF3A, 1, 0, 28, 12, BLOCK, blocks, len(chunks), 0) + body


@st.composite
def image_pairs(draw):
    """An image, and the same with blocks moved, swapped, changed, repeated, added and dropped."""
    seeds = draw(st.lists(st.integers(0, 40), min_size=4, max_size=16))
    old = b"".join(noise((1 + seed % 5) * BLOCK, seed) if seed else bytes(BLOCK) for seed in seeds)
    new = old
    for edit in draw(st.lists(st.sampled_from(list(_EDITS)), min_size=1, max_size=5)):
        cuts = st.lists(st.integers(0, len(new) // BLOCK), min_size=3, max_size=3)
        a, b, c = (cut * BLOCK for cut in sorted(draw(cuts)))
        new = new[:a] + _EDITS[edit](new[a:b], new[b:c]) + new[c:]
    return old, new[: 200 * BLOCK] or noise(BLOCK)


_EDITS = {
    "swap": lambda first, second: second + first,
    "shift": lambda first, second: (b"shifted" + second + first)[:-7],
    "change": lambda first, second: first.replace(b"\1\2", b"\2\1") + second.replace(b"a", b"b"),
    "repeat": lambda first, second: second + first + second,
    "grow": lambda first, second: first + noise(3 * BLOCK, len(first) + 99) + second,
    "zero": lambda first, second: bytes(len(first)) + second,
    "drop": lambda _first, second: second,
}


def properties(number, sdk=30):
    return {
        "ro.product.device": "demo",
        "ro.build.fingerprint": f"acme/demo/demo:11/B{number}/{number}:user/release-keys",
        "ro.build.version.incremental": str(number),
        "ro.build.version.sdk": str(sdk),
        "ro.build.date.utc": str(1_600_000_000 + number),
    }


def as_lines(values):
    return "".join(f"{key}={value}\n" for key, value in values.items())


def write_tree(folder, contents):
    """Each value is bytes, text, a Link, or None for a folder."""
    for name, value in contents.items():
        path = folder / name
        (path if value is None else path.parent).mkdir(parents=True, exist_ok=True)
        if isinstance(value, Link):
            path.symlink_to(value)
        elif value is not None:
            path.write_bytes(os.fsencode(value))
    return folder


def target_files(folder, number, contents, sdk=30, **info):
    common = {
        "SYSTEM/build.prop": as_lines(properties(number, sdk)),
        "META/misc_info.txt": as_lines(info),
        "RECOVERY/RAMDISK/etc/recovery.fstab": FSTAB,
    }
    return write_tree(folder / f"build{number}", common | contents)


def build(key, target, source=None, kind=None, verify=False, **fields):
    """The package's path, beside `target`."""
    output = target.with_name(f"{target.name}-{kind}-{source and source.name}.zip")
    request = BuildRequest(target, source, kind and PackageType(kind), **fields)
    check = partial(verify_build, options=RunOptions()) if verify else None
    build_package(request, SigningKey.load(key), output, check=check)
    return output


def entry(package, name):
    with zipfile.ZipFile(package) as archive:
        return archive.read(name)


def script_of(package):
    return entry(package, "META-INF/com/google/android/updater-script").decode()


def metadata_of(package):
    lines = entry(package, "META-INF/com/android/metadata").decode().splitlines()
    return dict(line.split("=", 1) for line in lines)


def manifest_of(package):
    return read_payload_metadata(BytesSource(entry(package, "payload.bin"))).manifest


def install_here(phone, package):
    """Runs the package's script in this process, which is quicker than through recovery."""
    with mock.patch.object(phone, "zip", return_value=package):
        return phone.run_script(None)
