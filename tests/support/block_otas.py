"""Transfer lists written beside a plain model of what each command does to an image."""

import hashlib
import random
import zipfile

import brotli

from tests.support.devices import BY_NAME
from updater.patch.bsdiff import make_bsdiff
from updater.patch.imgdiff_maker import make_imgdiff

BLOCK = 4096
OLD_BUILD = "maker/demo/demo:11/OLD/1:user/release-keys"
METADATA = {"META-INF/com/android/metadata": f"pre-build={OLD_BUILD}\npre-device=demo\n"}


def sha1(data):
    return hashlib.sha1(data).hexdigest()


def noise(blocks, seed=0):
    return random.Random(seed).randbytes(blocks * BLOCK)


def ranges(blocks):
    """Block numbers, in their order, as a range set."""
    edges = []
    for block in blocks:
        if edges and edges[-1] == block:
            edges[-1] += 1
        else:
            edges += [block, block + 1]
    return ",".join(map(str, [len(edges), *edges]))


def stored(name):
    """A key for a dict of zip entries, that keeps the entry from being deflated."""
    return zipfile.ZipInfo(name)


def emmc(name, *images):
    return f"EMMC:{BY_NAME}{name}" + "".join(f":{len(one)}:{sha1(one)}" for one in images)


class ListWriter:
    """Each method adds a command, and applies it to `image`."""

    def __init__(self, source, version=4, name="system", location=None, seed=0):
        self.source, self.image = source, bytearray(source)
        self.version, self.name = version, name
        self.location = location or f'"{BY_NAME}{name}"'
        self.lines, self.new_data, self.patch_data = [], b"", b""
        self._stashes, self._read = {}, set()
        self._random = random.Random(seed)

    def new(self, blocks, data=None):
        data = data or self._random.randbytes(len(blocks) * BLOCK)
        self.new_data += data
        return self._add(f"new {ranges(blocks)}", blocks, data)

    def zero(self, blocks, verb="zero"):
        return self._add(f"{verb} {ranges(blocks)}", blocks, bytes(len(blocks) * BLOCK))

    def stash(self, blocks):
        data = self.get(blocks)
        name = sha1(data) if self.version > 2 else str(len(self._stashes))
        self._stashes[name] = data
        self._read.update(blocks)
        self.lines.append(f"stash {name} {ranges(blocks)}")
        return name

    def free(self, name):
        self.lines += [f"free {name}"] * (self.version > 2)

    def transfer(self, verb, target, source=(), stash=None):
        """A stash's blocks come first in the buffer, and then those of `source`."""
        kept = self._stashes[stash] if stash else b""
        old, held = kept + self.get(source), len(kept) // BLOCK
        count = held + len(source)
        self._read.update(source)
        words, new = [verb], old
        if verb != "move":
            new = (self._random.randbytes(20) + old * len(target))[: len(target) * BLOCK]
            patch = (make_bsdiff if verb == "bsdiff" else make_imgdiff)(old, new)
            words += [len(self.patch_data), len(patch)]
            self.patch_data += patch
        if self.version > 2:
            words += [sha1(old)] + [sha1(new)] * (verb != "move")
        if self.version == 1:
            words += [ranges(source), ranges(target)]
        else:
            words += [ranges(target), count, ranges(source) if source else "-"]
        if stash:
            words += [ranges(range(held, count))] * bool(source)
            words.append(f"{stash}:{ranges(range(held))}")
        return self._add(" ".join(map(str, words)), target, new)

    def get(self, blocks, image=None):
        return b"".join((image or self.image)[n * BLOCK : (n + 1) * BLOCK] for n in blocks)

    @property
    def text(self):
        header = [self.version, len(self.image) // BLOCK] + [0, 0] * (self.version > 1)
        return "\n".join(map(str, header + self.lines)) + "\n"

    def entries(self, use_brotli=False):
        new = brotli.compress(self.new_data, quality=1) if use_brotli else self.new_data
        return {
            f"{self.name}.transfer.list": self.text,
            f"{self.name}.new.dat" + ".br" * use_brotli: new,
            stored(f"{self.name}.patch.dat"): self.patch_data,
        }

    def call(self, function="block_image_update", use_brotli=False):
        return (
            f'{function}({self.location}, package_extract_file("{self.name}.transfer.list"), '
            f'"{self.name}.new.dat{".br" * use_brotli}", "{self.name}.patch.dat")'
        )

    def update(self, use_brotli=False):
        return f'{self.call(use_brotli=use_brotli)} || abort("E1001: Failed to update");\n'

    def source_test(self):
        return self.range_test(sorted(self._read), self.source)

    def range_test(self, blocks, image):
        expected = sha1(self.get(blocks, image))
        return f'range_sha1({self.location}, "{ranges(blocks)}") == "{expected}"'

    def verify(self):
        """The check that Android's tools put first."""
        verify = f" || {self.call('block_image_verify')}" * (self.version > 2)
        return f'{self.source_test()}{verify} || abort("E1004: fails to verify");\n'

    def _add(self, line, blocks, data):
        self.lines.append(line)
        for index, block in enumerate(blocks):
            self.image[block * BLOCK : (block + 1) * BLOCK] = data[index * BLOCK :][:BLOCK]
        return self


def incremental(source, **options):
    """Every kind of command and source, in an order that Android's tools could give. 40 blocks."""
    writer = ListWriter(source, **options)
    writer.zero(range(38, 40), "erase")
    writer.transfer("move", range(4), range(1, 5))  # overlaps itself
    writer.transfer("bsdiff", [4, 5, 6], [8, 9, 5])  # overwrites what the last one read
    if writer.version > 1:
        early, late = writer.stash([10, 11]), writer.stash([12])
        writer.transfer("move", [10, 11, 12], [14, 15, 16])
        writer.new([7, 8, 9])
        writer.transfer("imgdiff", [14, 15, 16], stash=early)
        writer.free(early)
        writer.transfer("bsdiff", [17, 18, 19], [18, 20], stash=late)
        writer.free(late)
    writer.transfer("move", [23, 22, 21], [21, 22, 23])
    return writer.new([20, 13]).zero(range(24, 28))


def unruly(seed, blocks=24):
    """Random commands that also read and overwrite each other's output."""
    rng, writer, stashes = random.Random(seed), ListWriter(noise(blocks, seed), seed=seed), []

    def some(count):
        start = rng.randrange(blocks - count)
        return rng.choice([range(start, start + count), rng.sample(range(blocks), count)])

    for _ in range(9):
        count = rng.randint(1, 4)
        match rng.choice(["new", "zero", "stash", "move", "move", "bsdiff"]):
            case "new":
                writer.new(some(count))
            case "zero":
                writer.zero(some(count), rng.choice(["zero", "erase"]))
            case "stash":
                stashes.append(writer.stash(some(count)))
            case "move":
                writer.transfer("move", some(count), some(count))
            case "bsdiff":
                writer.transfer("bsdiff", some(count), some(2), rng.choice([None, *stashes]))
    return writer.transfer("move", some(2), some(2))
