"""Where a payload is to come from, and opening it there."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial

from keys.errors import KeysError
from updater.base.source import FileSource, ReadableAt
from updater.device.base import Device
from updater.engine.attempt import EXPECTED_ERRORS, Attempt, failing_as
from updater.engine.zip_trust import verified_payload, with_trusted_headers
from updater.errors import PackageError
from updater.package.address import is_web, local_path, public_name
from updater.package.archive import Archive
from updater.package.location import open_location
from updater.package.metadata import PackageMetadata, read_metadata
from updater.package.payload.errors import ErrorCode, PayloadError
from updater.package.payload.headers import Headers
from updater.package.payload.locate import FoundPayload, find_payload, offset_advice
from updater.package.remote import abort_reads, is_remote


@dataclass(frozen=True)
class Request:
    """With no offset and no size, an OTA zip supplies both, and headers that these add to."""

    location: str  # a path or a URL
    offset: int = 0
    size: int = 0
    headers: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        return public_name(self.location) + (f" from byte {self.offset}" if self.offset else "")


@contextmanager
def open_request(attempt: Attempt, request: Request) -> Iterator[FoundPayload]:
    name = public_name(request.location)
    with ExitStack() as stack:
        with failing_as(ErrorCode.kDownloadTransferError, "open the payload"):
            source = stack.enter_context(_open(attempt, request))
        with (
            attempt.stop.waking(lambda: abort_reads(source)),
            failing_as(ErrorCode.kDownloadInvalidMetadataMagicString),
        ):
            found = find_payload(source, name, request.offset, request.size)
            if attempt.checks_signatures:
                verify = partial(_verified_metadata, attempt, source, name)
                found = replace(found, verify_package=verify)
            found = with_trusted_headers(attempt, found, source, name, request.headers)
        try:
            yield replace(found, package=found.package or _surrounding_metadata(source, name))
        except PayloadError as error:
            if error.code is ErrorCode.kDownloadInvalidMetadataMagicString:
                raise _with_offset_advice(error, source, name) from None
            raise


@contextmanager
def _open(attempt: Attempt, request: Request) -> Iterator[ReadableAt]:
    """Opens a file of this machine, or else of the device, such as /data/ota_package/x."""
    if not is_web(request.location):
        path = local_path(request.location)
        if not os.path.exists(path) and _is_on_device(attempt.device, path):
            with attempt.device.open_package(path) as file:
                yield FileSource(file.fileno())
            return
    given = Headers.of(request.headers)  # a zip has no say in how it is fetched
    with open_location(
        request.location, given.http, proxy=given.proxy, retries=given.retries, on_wait=attempt.log
    ) as source:
        yield source


def _is_on_device(device: Device, path: str) -> bool:
    try:
        device.ensure_mounted(path)
        return device.files.exists(path)
    except EXPECTED_ERRORS:
        return False


def _surrounding_metadata(source: ReadableAt, name: str) -> PackageMetadata:
    """Reads the zip's metadata even if the caller has located the payload, but not by HTTP."""
    with suppress(PackageError):
        if not is_remote(source):
            return read_metadata(Archive(source, name))
    return PackageMetadata()


def _verified_metadata(attempt: Attempt, source: ReadableAt, name: str) -> PackageMetadata:
    """The result is empty unless the signature holds. It is not worth a second download."""
    with suppress(KeysError, PackageError):
        if not is_remote(source):
            return verified_payload(attempt, source, name).package
    return PackageMetadata()


def _with_offset_advice(error: PayloadError, source: ReadableAt, name: str) -> PayloadError:
    with suppress(*EXPECTED_ERRORS):
        if advice := offset_advice(source, name):
            return PayloadError(error.code, f"{error}\n{advice}")
    return error
