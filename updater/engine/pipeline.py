"""Applies operations on all cores, in bounded memory.

One thread reads the operations' data in order, a pool computes their output, and the caller's
thread writes it, again in order: so the writes are the same on every run. The reader waits while
MAX_MEMORY is in flight. An operation too large to hold has the pipeline to itself, and is streamed
from the payload to the partition by the caller's thread.
"""

import hashlib
import queue
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from itertools import pairwise
from typing import Generic, Protocol, TypeVar

from updater.base.activity import under_way
from updater.base.block_device import CHUNK_SIZE, BlockDevice
from updater.base.cores import core_count
from updater.base.sizes import KIB, MIB
from updater.engine.operations import ERASURES, PATCHES, InstallStep, write_extents
from updater.engine.produce import MAX_HELD_SIZE, check_data, memory_needed, produce
from updater.engine.stopping import Stop
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.manifest import OperationType

MAX_MEMORY = 2 * MAX_HELD_SIZE

_BATCHES_PER_CORE = 6  # enough to keep the cores busy through a barrier
_BATCH_SIZE = 2 * MIB  # small operations cross between threads together
_BATCH_DATA = 128 * KIB  # a checkpoint can only come between batches
_OVERHEAD = KIB  # of an operation, whatever its size
_READER_PATIENCE_SECONDS = 1.0

Mark = TypeVar("Mark")
Mark_co = TypeVar("Mark_co", covariant=True)


class Feed(Protocol[Mark_co]):
    """Supplies the operations' data. One thread at a time calls `read` and `mark`."""

    def read(self, offset: int, length: int) -> bytes: ...

    def mark(self) -> Mark_co:
        """Returns what it takes to go on from here."""

    def abort(self) -> None:
        """Ends a `read` that is waiting."""


@dataclass
class _Batch(Generic[Mark]):
    operations: list[InstallStep]
    memory: int
    computed: tuple[Future[list[list[bytes]]], Mark] | None = None  # None: to be streamed


class Pipeline(Generic[Mark]):
    """A pipeline serves one `run`. Partitions go by the names that the operations have for them."""

    def __init__(
        self,
        feed: Feed[Mark],
        sources: Mapping[str, BlockDevice],
        targets: Mapping[str, BlockDevice],
        stop: Stop,
    ) -> None:
        self._feed = feed
        self._sources = sources
        self._targets = targets
        self._stop = stop
        self._pool = ThreadPoolExecutor(core_count())
        self._batches: queue.SimpleQueue[_Batch[Mark] | Exception | None] = queue.SimpleQueue()
        self._room = threading.Condition()
        self._in_flight = 0
        self._ended = False

    def run(
        self, operations: Iterable[InstallStep], written: Callable[[list[InstallStep], Mark], None]
    ) -> None:
        """`written` is told of operations once they are, with the feed's mark from after them."""
        reader = threading.Thread(target=self._read, args=[operations], daemon=True)
        reader.start()
        try:
            with self._stop.waking(lambda: self._batches.put(None)):
                while batch := self._batches.get():
                    if isinstance(batch, Exception):
                        raise batch
                    self._stop.check()
                    written(batch.operations, self._write(batch))
                    self._release(batch.memory)
                self._stop.check()
        except BaseException:
            self._end_reading()
            raise
        finally:
            self._pool.shutdown(cancel_futures=True)
            # One that is still connecting to a server cannot be woken, and touches nothing else.
            reader.join(_READER_PATIENCE_SECONDS)

    def _read(self, operations: Iterable[InstallStep]) -> None:
        least_share = MAX_MEMORY // (_BATCHES_PER_CORE * core_count())
        try:
            for group, memory in _grouped(operations):
                streamed = memory > MAX_HELD_SIZE
                share = MAX_MEMORY if streamed else max(memory, least_share)
                batch: _Batch[Mark] = _Batch(group, share)
                if not self._reserve(batch.memory):
                    return
                if not streamed:
                    data = self._data_of_all(group)
                    batch.computed = (
                        self._pool.submit(self._compute, group, data),
                        self._feed.mark(),
                    )
                self._batches.put(batch)
        except Exception as error:
            self._batches.put(error)
        else:
            self._batches.put(None)

    def _data_of(self, operation: InstallStep) -> bytes:
        length = operation.data_length
        return self._feed.read(operation.data_offset, length) if length else b""

    def _data_of_all(self, operations: list[InstallStep]) -> list[bytes]:
        """Neighbours share one read, which costs more than a small patch does."""
        spans = [(each.data_offset, each.data_length) for each in operations if each.data_length]
        if not spans or any(sum(span) != offset for span, (offset, _) in pairwise(spans)):
            return [self._data_of(operation) for operation in operations]
        start = spans[0][0]
        data = self._feed.read(start, sum(spans[-1]) - start)
        places = ((each.data_offset - start, each.data_length) for each in operations)
        return [data[offset : offset + length] for offset, length in places]

    def _compute(self, operations: list[InstallStep], blobs: list[bytes]) -> list[list[bytes]]:
        outputs = []
        for operation, data in zip(operations, blobs, strict=True):
            check_data(operation, hashlib.sha256(data).digest())
            source = self._sources.get(operation.partition)
            erases = operation.type in ERASURES
            outputs.append([] if erases else list(produce(operation, [data], source)))
        return outputs

    def _write(self, batch: _Batch[Mark]) -> Mark:
        if batch.computed is None:
            (operation,) = batch.operations
            with under_way(operation.__str__):
                self._stream(operation)
            return self._feed.mark()
        outputs, mark = batch.computed
        for operation, chunks in zip(batch.operations, outputs.result(), strict=True):
            with under_way(operation.__str__):
                _put(operation, chunks, self._targets[operation.partition])
        return mark

    def _stream(self, operation: InstallStep) -> None:
        """Data that is not a patch is written before its hash is known, to a slot not in use."""
        data: Iterable[bytes]
        if operation.type in PATCHES:
            data = [self._data_of(operation)]
            check_data(operation, hashlib.sha256(*data).digest())
        else:
            data = self._checked_chunks(operation)
        output = produce(operation, data, self._sources.get(operation.partition))
        try:
            write_extents(
                self._targets[operation.partition], operation.target, self._polled(output)
            )
        except PayloadError as error:
            if error.code is ErrorCode.kDownloadOperationExecutionError:
                _drain(data)  # a wrong hash is the better explanation
            raise
        _drain(data)

    def _checked_chunks(self, operation: InstallStep) -> Iterator[bytes]:
        digest, end = hashlib.sha256(), operation.data_offset + operation.data_length
        for offset in range(operation.data_offset, end, CHUNK_SIZE):
            chunk = self._feed.read(offset, min(CHUNK_SIZE, end - offset))
            digest.update(chunk)
            yield chunk
        check_data(operation, digest.digest())

    def _polled(self, chunks: Iterable[bytes]) -> Iterator[bytes]:
        for chunk in chunks:
            self._stop.check()
            yield chunk

    def _reserve(self, memory: int) -> bool:
        with self._room:
            while self._in_flight + memory > MAX_MEMORY and not self._ended:
                self._room.wait()
            self._in_flight += memory
            return not self._ended

    def _release(self, memory: int) -> None:
        with self._room:
            self._in_flight -= memory
            self._room.notify()

    def _end_reading(self) -> None:
        with self._room:
            self._ended = True
            self._room.notify()
        self._feed.abort()


def _grouped(operations: Iterable[InstallStep]) -> Iterator[tuple[list[InstallStep], int]]:
    """Runs of operations with the memory they need. One that fills a batch is by itself."""
    group: list[InstallStep] = []
    total = data = 0
    for operation in operations:
        memory = memory_needed(operation) + _OVERHEAD
        if group and (total + memory > _BATCH_SIZE or data + operation.data_length >= _BATCH_DATA):
            yield group, total
            group, total, data = [], 0, 0
        group.append(operation)
        total, data = total + memory, data + operation.data_length
    if group:
        yield group, total


def _put(operation: InstallStep, chunks: list[bytes], target: BlockDevice) -> None:
    if operation.type in ERASURES:
        erase = target.zero if operation.type == OperationType.ZERO else target.discard
        for extent in operation.target:
            erase(*extent)
    else:
        write_extents(target, operation.target, chunks)


def _drain(chunks: Iterable[bytes]) -> None:
    for _ in chunks:
        pass
