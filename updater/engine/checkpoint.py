"""How far an update has come, as keys of the prefs. Android's names are kept where they fit."""

from dataclasses import dataclass, field, replace

from updater.base.source import BytesSource
from updater.engine.prefs import Prefs
from updater.package.payload.container import PayloadMetadata, read_payload_metadata
from updater.package.payload.errors import PayloadError

_PAYLOAD = "update-check-response-hash"
_SOURCE_SLOT = "previous-slot"
_MANIFEST = "manifest-bytes"
_METADATA_SIZE = "manifest-metadata-size"
_SIGNATURE_SIZE = "manifest-signature-size"
_NEXT_OPERATION = "update-state-next-operation"
_DATA_OFFSET = "update-state-next-data-offset"
_FILE_HASH = "update-state-sha-256-context"
_SIGNED_HASH = "update-state-signed-sha-256-context"
_VERITY_STEPS = "update-state-verity-steps"
_POSTINSTALLED = "post-install-succeeded"
_APPLIED = "update-applied"  # the slot was written and verified; says whether it needs a wipe

_WIPE, _KEEP_DATA = "powerwash", "keep-data"


@dataclass(frozen=True)
class StreamPosition:
    data_offset: int = 0
    file_hash: bytes = b""  # the states of the two running hashes
    signed_hash: bytes = b""


@dataclass(frozen=True)
class Checkpoint:
    next_operation: int = 0  # counted over all partitions
    stream: StreamPosition = field(default_factory=StreamPosition)
    verity_steps: int = 0


@dataclass(frozen=True)
class Applied:
    metadata: PayloadMetadata
    powerwash: bool
    postinstalled: bool


class SavedProgress:
    """Holds the saved state of the update that starts from the running slot."""

    def __init__(self, prefs: Prefs, source_slot: str) -> None:
        self._prefs = prefs
        self._source_slot = source_slot
        self.checkpoint = Checkpoint()

    def cached_metadata(self) -> PayloadMetadata | None:
        """Returns the metadata of the payload that was begun last."""
        try:
            metadata = read_payload_metadata(BytesSource(self._prefs.get_blob(_MANIFEST) or b""))
        except PayloadError:
            return None
        return metadata if self._is_about(metadata) else None

    def is_under_way(self) -> bool:
        return bool(self._prefs.number(_NEXT_OPERATION))

    def resume(self, metadata: PayloadMetadata) -> bool:
        """Takes up the saved checkpoint, if it is this payload's and fits it."""
        prefs = self._prefs
        done, offset = prefs.number(_NEXT_OPERATION), prefs.number(_DATA_OFFSET)
        if not done or not self._is_about(metadata) or offset != _data_before(metadata, done):
            return False
        stream = StreamPosition(offset or 0, self._state(_FILE_HASH), self._state(_SIGNED_HASH))
        self.checkpoint = Checkpoint(done, stream, prefs.number(_VERITY_STEPS) or 0)
        return True

    def begin(self, metadata: PayloadMetadata) -> None:
        self.checkpoint = Checkpoint()
        identity = {
            _PAYLOAD: metadata.sha256.hex(),
            _SOURCE_SLOT: self._source_slot,
            _METADATA_SIZE: str(len(metadata.signed)),
            _SIGNATURE_SIZE: str(len(metadata.signature)),
        }
        self._prefs.commit({**_NOTHING_DONE, **identity})
        self._prefs.set_blob(_MANIFEST, metadata.signed + metadata.signature)

    def save_download(self, next_operation: int, stream: StreamPosition) -> None:
        """The caller has put a barrier after those operations."""
        self._prefs.commit(
            {
                _NEXT_OPERATION: str(next_operation),
                _DATA_OFFSET: str(stream.data_offset),
                _FILE_HASH: stream.file_hash.hex(),
                _SIGNED_HASH: stream.signed_hash.hex(),
            }
        )
        self.checkpoint = replace(self.checkpoint, next_operation=next_operation, stream=stream)

    def save_verity(self, steps: int) -> None:
        self._prefs.commit({_VERITY_STEPS: str(steps)})
        self.checkpoint = replace(self.checkpoint, verity_steps=steps)

    def save_applied(self, powerwash: bool, postinstalled: bool) -> None:
        self._prefs.commit(
            {
                _APPLIED: _WIPE if powerwash else _KEEP_DATA,
                _POSTINSTALLED: "true" if postinstalled else None,
            }
        )

    def applied(self) -> Applied | None:
        """Returns the update that is complete in the other slot."""
        how, metadata = self._prefs.get(_APPLIED), self.cached_metadata()
        if how not in (_WIPE, _KEEP_DATA) or metadata is None:
            return None
        return Applied(metadata, how == _WIPE, self._prefs.get(_POSTINSTALLED) == "true")

    def drop_checkpoint(self) -> None:
        """Forgets the checkpoint, because a slot that boots may change itself."""
        self._prefs.commit(_NO_CHECKPOINT)

    def forget(self) -> None:
        if self._prefs.get(_PAYLOAD):
            self._prefs.commit({**_NOTHING_DONE, _PAYLOAD: None})

    def _is_about(self, metadata: PayloadMetadata) -> bool:
        saved = self._prefs.get(_PAYLOAD), self._prefs.get(_SOURCE_SLOT)
        return saved == (metadata.sha256.hex(), self._source_slot)

    def _state(self, key: str) -> bytes:
        try:
            return bytes.fromhex(self._prefs.get(key) or "")
        except ValueError:
            return b""


_NO_CHECKPOINT = {
    _NEXT_OPERATION: "-1",
    _DATA_OFFSET: "-1",
    _FILE_HASH: None,
    _SIGNED_HASH: None,
    _VERITY_STEPS: None,
}
_NOTHING_DONE = {**_NO_CHECKPOINT, _APPLIED: None, _POSTINSTALLED: None}


def _data_before(metadata: PayloadMetadata, operation: int) -> int:
    """Counts the data of the first operations, or returns -1 if there are too few."""
    size = 0
    for partition in metadata.manifest.partitions:
        size += sum(entry.data_length for entry in partition.operations[:operation])
        operation -= len(partition.operations)
        if operation <= 0:
            return size
    return -1
