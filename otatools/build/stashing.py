"""Plans the stashes that an order of transfers needs, within the room on /cache.

Source blocks are stashed just before the transfer that overwrites them. A transfer that overwrites
its own source is stashed by the updater, whole, while it runs. A stash is named by its hash, so
equal ones are one file: it is made once and freed once, after its last use. An updater that replays
the list after a power cut then never frees a stash that a later command still needs.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from otatools.build.image import Image, numbers_in, ranges_of
from otatools.build.matching import Pair
from otatools.build.ordering import writers_by_block
from updater.block.ranges import BlockSet, Ranges


@dataclass(eq=False)
class PlannedStash:
    sha1: str
    blocks: Ranges
    first: int  # it is made before this transfer
    last: int  # and freed after this one
    readers: list[Pair] = field(default_factory=list)


@dataclass
class PlannedSource:
    """Says how a transfer gathers its source. Places count blocks within that source."""

    on_disk: Ranges
    places: Ranges
    stashes: list[tuple[str, Ranges]]  # hashes and places
    overlaps: bool

    def __str__(self) -> str:
        if not self.stashes:
            return str(self.on_disk)
        disk = f"{self.on_disk} {self.places}" if self.on_disk else "-"
        return " ".join([disk, *(f"{sha1}:{places}" for sha1, places in self.stashes)])


class Schedule:
    def __init__(self, old: Image, order: Sequence[Pair]) -> None:
        self.order = order
        self._old = old
        self._stashes: dict[str, PlannedStash] = {}
        writer_of = writers_by_block(order)
        self.sources = [self._source(index, writer_of) for index in range(len(order))]
        for index, pair in enumerate(order):
            own = self.sources[index].overlaps and self._stashes.get(old.sha1(pair.source))
            if own:
                own.last = max(own.last, index)
        self.made_before: dict[int, list[PlannedStash]] = defaultdict(list)
        self.freed_after: dict[int, list[PlannedStash]] = defaultdict(list)
        for stash in self._stashes.values():
            self.made_before[stash.first].append(stash)
            self.freed_after[stash.last].append(stash)

    def peak(self) -> tuple[int, int]:
        """Returns the most stashes, and the most blocks, on /cache at once."""
        loads = [(len(live) + bool(own), _blocks(live) + own) for _, live, own in self._loads()]
        return max((n for n, _ in loads), default=0), max((n for _, n in loads), default=0)

    def too_costly(self, room: int) -> set[Pair]:
        """Returns the transfers to give up, so that the others need at most `room` blocks."""
        given_up: set[Pair] = set()
        for pair, live, own in self._loads():
            if own > room:
                given_up.add(pair)
            while _blocks(live) + own * (pair not in given_up) > room:
                largest = max(live, key=lambda stash: stash.blocks.blocks)
                given_up.update(largest.readers)
                live.remove(largest)
        return given_up

    def _loads(self) -> Iterator[tuple[Pair, list[PlannedStash], int]]:
        """Yields each transfer, the stashes that exist as it runs, and the blocks it stashes."""
        live: list[PlannedStash] = []
        for index, pair in enumerate(self.order):
            live += self.made_before[index]
            yield pair, live, pair.source.blocks * self.sources[index].overlaps
            live = [stash for stash in live if stash.last > index]

    def _source(self, index: int, writer_of: dict[int, int]) -> PlannedSource:
        pair = self.order[index]
        blocks = list(numbers_in(pair.source))
        places_by_writer = defaultdict(list)
        for place, block in enumerate(blocks):
            places_by_writer[min(writer_of.get(block, index), index)].append(place)
        intact = places_by_writer.pop(index, [])
        stashes = []
        for writer, places in places_by_writer.items():
            ranges = ranges_of(blocks[place] for place in places)
            stashes.append((self._stash(ranges, writer, index), ranges_of(places)))
        on_disk = ranges_of(blocks[place] for place in intact)
        return PlannedSource(
            on_disk, ranges_of(intact), stashes, BlockSet(pair.target).touches(on_disk)
        )

    def _stash(self, blocks: Ranges, writer: int, reader: int) -> str:
        sha1 = self._old.sha1(blocks)
        stash = self._stashes.setdefault(sha1, PlannedStash(sha1, blocks, writer, reader))
        if writer < stash.first:
            stash.blocks, stash.first = blocks, writer
        stash.last = reader
        stash.readers.append(self.order[reader])
        return sha1


def _blocks(stashes: list[PlannedStash]) -> int:
    return sum(stash.blocks.blocks for stash in stashes)


def schedule_within(old: Image, order: Sequence[Pair], room: int) -> Schedule:
    """Transfers that do not fit are missing from the result, and must be sent as new data."""
    schedule = Schedule(old, order)
    while given_up := schedule.too_costly(room):
        schedule = Schedule(old, [pair for pair in schedule.order if pair not in given_up])
    return schedule
