"""What the zip around a payload may tell the engine.

A payload's signatures cover neither payload_properties.txt nor the zip's metadata. Sizes and hashes
from there can only make an update fail. Anything else that changes what happens to the device
counts only once the zip's own signature holds, which takes a pass over the whole zip.
"""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from keys.errors import KeysError
from updater.base.sizes import KIB
from updater.base.source import ReadableAt, Window
from updater.device.trust import verify_for_device
from updater.engine.attempt import Attempt, failing_as
from updater.errors import PackageError
from updater.package.archive import Archive
from updater.package.payload.container import read_payload_metadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import PROPERTIES_ENTRY, Headers, encode_hash
from updater.package.payload.locate import FoundPayload, payload_in_zip
from updater.package.remote import expect_reads

_PAGE = 64 * KIB


def with_trusted_headers(
    attempt: Attempt, found: FoundPayload, source: ReadableAt, name: str, given: Mapping[str, str]
) -> FoundPayload:
    """Adds the caller's headers, which are its own word, to those of the zip in `source`."""
    orders = Headers.of({key: found.headers[key] for key in found.headers.keys() - given}).orders
    if orders and attempt.checks_signatures:
        asked = " and ".join(orders)
        attempt.log(f"Verifying all of {name}, since it says {asked}")
        try:
            with failing_as(ErrorCode.kDownloadTransferError, "verify the zip"):
                found = verified_payload(attempt, source, name)
        except PayloadError as error:
            if not isinstance(error.__cause__, KeysError):
                raise
            raise PayloadError(
                ErrorCode.kDownloadMetadataSignatureMismatch,
                f"{PROPERTIES_ENTRY} in {name} says {asked}, which only the zip's own signature "
                f"vouches for, and that does not hold: {error.__cause__}\n"
                "Nothing was written. If it is what you want, say so yourself with --headers",
            ) from error
    return replace(found, headers={**found.headers, **given})


def verified_payload(attempt: Attempt, source: ReadableAt, name: str) -> FoundPayload:
    """Returns the payload of a zip whose signature holds. Raises KeysError if it does not."""
    steady = _SteadySource(source)
    found = payload_in_zip(Archive(steady, name))
    # This ties the headers to their payload, should a server go on to send another.
    tie = {"METADATA_HASH": encode_hash(read_payload_metadata(found.source).sha256)}
    steady.is_learning = False
    expect_reads(source, 0, source.size)
    signer = verify_for_device(attempt.device, steady, lambda _fraction: attempt.stop.check())
    attempt.log(f"Whole-file signature verified with {signer.description}")
    return replace(found, headers={**tie, **found.headers})


class _SteadySource(Window):
    """Fails unless the bytes read while it was learning are the same whenever they are read again.

    A server, or a program that writes to the file, could show one zip and have another verified.
    """

    def __init__(self, source: ReadableAt) -> None:
        super().__init__(source, 0, source.size)
        self.is_learning = True
        self._seen: defaultdict[int, list[tuple[int, bytes]]] = defaultdict(list)  # by page

    def read(self, offset: int, length: int) -> bytes:
        data = super().read(offset, length)
        end = offset + len(data)
        for page in range(offset // _PAGE, -(-end // _PAGE)):
            if self.is_learning:
                start = max(offset, page * _PAGE)
                self._seen[page].append((start, data[start - offset : (page + 1) * _PAGE - offset]))
                continue
            for at, seen in self._seen.get(page, ()):
                start, stop = max(at, offset), min(at + len(seen), end)
                now = data[start - offset : stop - offset]
                if start < stop and now != seen[start - at : stop - at]:
                    raise PackageError(f"it has changed while it was read, near byte {start}")
        return data
