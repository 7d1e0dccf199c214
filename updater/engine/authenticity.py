"""A payload's signatures and headers, checked as the engine would but with nothing applied."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

from updater.base.source import CHUNK_SIZE, Progress
from updater.engine.stream import PayloadStream
from updater.engine.validation import check_for_device
from updater.package.payload.container import read_payload_metadata
from updater.package.payload.headers import Headers
from updater.package.payload.locate import FoundPayload
from updater.package.payload.signatures import verify_metadata

if TYPE_CHECKING:
    from keys.public_key import TrustedKey


def verify_payload(
    payload: FoundPayload,
    keys: Sequence["TrustedKey"],
    progress: Progress,
    *,
    with_data: bool = True,
) -> "TrustedKey":
    """Returns the key that signed the metadata. Raises PayloadError."""
    headers, metadata = Headers.of(payload.headers), read_payload_metadata(payload.source)
    headers.check_metadata(metadata)
    signer = verify_metadata(metadata, keys)
    check_for_device(metadata)
    headers.check_file_size(metadata.payload_size)
    payload.check_length(metadata)
    if not with_data:
        return signer
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        stream = PayloadStream(payload.source, metadata, hashers=(one, other))
        for offset in range(0, metadata.data_size, CHUNK_SIZE):
            stream.read(offset, min(CHUNK_SIZE, metadata.data_size - offset))
            progress(offset / metadata.data_size)
        stream.verify(headers, keys)
    return signer
