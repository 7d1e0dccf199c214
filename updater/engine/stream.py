"""A payload's data, read from first byte to last while FILE_HASH and the signature's hash grow."""

from collections import deque
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from itertools import zip_longest
from typing import TYPE_CHECKING

from updater.base.source import CHUNK_SIZE, ReadableAt
from updater.engine.attempt import failing_as
from updater.engine.checkpoint import StreamPosition
from updater.engine.resumable_hash import new_hash, restore_hash
from updater.package.payload.container import PayloadMetadata, read_data
from updater.package.payload.errors import ErrorCode
from updater.package.payload.headers import Headers
from updater.package.payload.signatures import verify_payload_signature
from updater.package.remote import abort_reads, expect_reads

if TYPE_CHECKING:
    from keys.public_key import TrustedKey

_UPDATES_BEHIND = 32  # in step, the threads would keep waiting for each other


class PayloadStream:
    def __init__(
        self,
        source: ReadableAt,
        metadata: PayloadMetadata,
        start: StreamPosition | None = None,
        *,
        hashers: Sequence[Executor] = (),
    ) -> None:
        """Two `hashers`, of one thread each, take the hashes over from the reading thread."""
        self._hashers = hashers
        self._pending: deque[Future[None]] = deque()
        self._source = source
        self._metadata = metadata
        start = start or StreamPosition()
        whole = restore_hash(start.file_hash, metadata.data_start + start.data_offset)
        signed = restore_hash(start.signed_hash, len(metadata.signed) + start.data_offset)
        if whole and signed:
            self._whole, self._signed, self._position = whole, signed, start.data_offset
        else:
            self._whole, self._signed, self._position = new_hash(), new_hash(), 0
            self._signed.update(metadata.signed)
            self._whole.update(metadata.signed + metadata.signature)
        offset = metadata.data_start + self._position
        expect_reads(source, offset, metadata.payload_size - offset)

    def read(self, offset: int, length: int) -> bytes:
        """Offsets only grow. What they pass over is hashed too."""
        while self._position < offset:
            self._next(min(CHUNK_SIZE, offset - self._position))
        return self._next(length)

    def mark(self) -> StreamPosition:
        self._await_hashers()
        return StreamPosition(self._position, self._whole.save(), self._signed.save())

    def abort(self) -> None:
        abort_reads(self._source)

    def verify(self, headers: Headers, keys: Sequence["TrustedKey"] | None) -> None:
        """Reads what is left, and checks FILE_HASH and the payload signature."""
        self.read(self._metadata.data_size, 0)
        self._await_hashers()
        signature = self._fetch(self._metadata.manifest.signatures_size)
        self._whole.update(signature)
        headers.check_file_hash(self._whole.digest())
        if keys is not None:
            verify_payload_signature(signature, self._signed.digest(), keys)

    def _next(self, length: int) -> bytes:
        data = self._fetch(length)
        self._hash(data)
        self._position += length
        return data

    def _fetch(self, length: int) -> bytes:
        with failing_as(ErrorCode.kDownloadTransferError, "read the payload"):
            return read_data(self._source, self._metadata, self._position, length)

    def _hash(self, data: bytes) -> None:
        self._await_hashers(_UPDATES_BEHIND)
        for digest, hasher in zip_longest((self._signed, self._whole), self._hashers):
            if hasher:
                self._pending.append(hasher.submit(digest.update, data))
            else:
                digest.update(data)

    def _await_hashers(self, left: int = 0) -> None:
        while len(self._pending) > left:
            self._pending.popleft().result()
