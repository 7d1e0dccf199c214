"""Our lists under the rules of Android's own updater, which keeps less state than ours.

After a power cut it starts from the top, skips a command whose target has the right hash, and
knows stashes only as files named by their hash.
"""

import hashlib
import random
import tempfile
from pathlib import Path

import brotli
from hypothesis import example, given, settings
from hypothesis import strategies as st

from otatools.build.image import Image, blocks_in, numbers_in
from otatools.build.matching import Pair
from otatools.build.stashing import Schedule
from tests.support.builds import BLOCK, build, entry, image_pairs, noise, target_files
from updater.base.source import BytesSource
from updater.block.ranges import Ranges
from updater.patch.bsdiff import apply_bsdiff
from updater.patch.imgdiff import apply_imgdiff


def numbers(text):
    return list(numbers_in(Ranges.parse(text)))


def sha1(blocks):
    return hashlib.sha1(b"".join(blocks)).hexdigest()


class StockUpdater:
    def __init__(self, package, image):
        self.disk = list(blocks_in(image.ljust(200 * BLOCK, b"\xee")))
        lines = entry(package, "system.transfer.list").decode().splitlines()
        self.room, self.commands = int(lines[3]), [line.split(" ") for line in lines[4:]]
        self._patches = entry(package, "system.patch.dat")
        self._new_data = brotli.decompress(entry(package, "system.new.dat.br"))
        self.stashes, self.peak = {}, 0

    def run(self, cut=None):
        """The command numbered `cut` leaves junk in what it writes, and is the last."""
        new = blocks_in(self._new_data)
        for number, (verb, *words) in enumerate(self.commands):
            self._torn = number == cut
            if verb in ("new", "zero"):
                target = numbers(words[0])
                self._write(target, [next(new) if verb == "new" else bytes(BLOCK) for _ in target])
            elif verb == "stash":
                if sha1(blocks := self._read(words[1])) == words[0]:
                    self._stash(words[0], blocks)
            elif verb == "free":
                self.stashes.pop(words[0], None)
            elif verb == "move":
                self._transfer(lambda data: data, words[0], *words)
            else:
                apply = apply_bsdiff if verb == "bsdiff" else apply_imgdiff
                patch = self._patches[int(words[0]) :][: int(words[1])]
                self._transfer(lambda data, f=apply, p=patch: f(data, p), *words[2:])
            if self._torn:
                return

    def _transfer(self, make, before, after, target, count, disk, *rest):
        if sha1(self._read(target)) == after:
            return
        source = [b""] * int(count)
        pieces = [word.split(":") for word in rest if ":" in word]
        pieces = [(self.stashes.get(name, []), places) for name, places in pieces]
        if disk != "-":
            pieces.append((self._read(disk), rest[0] if rest else f"2,0,{count}"))
        for blocks, places in pieces:
            for place, block in zip(numbers(places), blocks, strict=False):
                source[place] = block
        overlaps = disk != "-" and set(numbers(disk)) & set(numbers(target))
        is_own = overlaps and before not in self.stashes
        if sha1(source) != before:
            assert overlaps, "partition has unexpected contents"
            source = self.stashes[before]
        elif overlaps:
            self._stash(before, source)
        self._write(numbers(target), blocks_in(make(b"".join(source))))
        if is_own and not self._torn:
            del self.stashes[before]

    def _read(self, ranges):
        return [self.disk[number] for number in numbers(ranges)]

    def _write(self, target, blocks):
        for number, block in zip(target, blocks, strict=True):
            self.disk[number] = b"\xdd" * BLOCK if self._torn else block

    def _stash(self, name, blocks):
        self.stashes[name] = blocks
        self.peak = max(self.peak, sum(map(len, self.stashes.values())))


def shuffled(seed):
    """Two images of the same few blocks, so that stashes from different places are equal."""
    chance = random.Random(seed)
    return [b"".join(noise(BLOCK, chance.randrange(3)) for _ in range(30)) for _ in range(2)]


@settings(max_examples=40)
@example(shuffled(17), 20)
@given(image_pairs(), st.sampled_from([0, 6, 20, 100]))
def test_a_stock_updater_resumes_from_any_command(release_key, pair, cache_blocks):
    old, new = pair
    with tempfile.TemporaryDirectory() as scratch:
        source, target = (
            target_files(
                Path(scratch), n, {"IMAGES/system.img": image}, cache_size=cache_blocks * BLOCK
            )
            for n, image in enumerate(pair)
        )
        package = build(release_key, target, source)
        whole = StockUpdater(package, old)
        whole.run()
        assert whole.peak == whole.room <= cache_blocks * 0.8
        assert not whole.stashes
        for cut in range(len(whole.commands)):
            updater = StockUpdater(package, old)
            updater.run(cut)
            updater.run()
            assert b"".join(updater.disk).startswith(new)


def test_a_stash_outlives_a_later_move_that_the_updater_stashes_under_its_name():
    """Or a run after a power cut in that move would free it, on its way there."""
    old = Image("old", BytesSource(noise(2 * BLOCK) * 2 + noise(8 * BLOCK, 1)))
    order = [
        Pair(Ranges([(to, to + 2)]), Ranges([(at, at + 2)])) for to, at in [(0, 6), (10, 0), (3, 2)]
    ]
    schedule = Schedule(old, order)
    assert schedule.made_before[0] == schedule.freed_after[2] != []
