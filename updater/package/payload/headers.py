"""The headers of an update: payload_properties.txt, and what the caller adds to it."""

import base64
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from edify.text import to_bytes
from updater.package.payload.errors import ErrorCode, PayloadError

if TYPE_CHECKING:
    from updater.package.payload.container import PayloadMetadata

PROPERTIES_ENTRY = "payload_properties.txt"

_ANOTHER_HEADER = re.compile(
    r"(?:\s|\\n|[,;])(?:(?:FILE|METADATA)_(?:HASH|SIZE)|POWERWASH|SWITCH_SLOT_ON_REBOOT"
    r"|RUN_POST_INSTALL|USER_AGENT|AUTHORIZATION|SPL_DOWNGRADE|NETWORK_PROXY|DOWNLOAD_RETRY)="
)
_HTTP_NAMES = {"AUTHORIZATION": "Authorization", "USER_AGENT": "User-Agent"}
_SHA256_SIZE = 32


@dataclass(frozen=True)
class Headers:
    """A size or hash that is absent is not checked; the signatures always are."""

    file_hash: bytes | None = None
    file_size: int | None = None
    metadata_hash: bytes | None = None
    metadata_size: int | None = None
    powerwash: bool = False
    switch_slot: bool = True
    run_postinstall: bool = True
    spl_downgrade: bool = False
    http: Mapping[str, str] = field(default_factory=dict, repr=False)
    proxy: str | None = field(default=None, repr=False)
    retries: int | None = None

    @classmethod
    def of(cls, values: Mapping[str, str]) -> Self:
        """Other headers, such as NETWORK_ID, are ignored."""
        return cls(
            _hash(values, "FILE_HASH", ErrorCode.kPayloadHashMismatchError),
            _size(values, "FILE_SIZE", ErrorCode.kPayloadSizeMismatchError),
            _hash(values, "METADATA_HASH", ErrorCode.kDownloadMetadataSignatureMismatch),
            _size(values, "METADATA_SIZE", ErrorCode.kDownloadInvalidMetadataSize),
            _flag(values, "POWERWASH", default=False),
            _flag(values, "SWITCH_SLOT_ON_REBOOT", default=True),
            _flag(values, "RUN_POST_INSTALL", default=True),
            _flag(values, "SPL_DOWNGRADE", default=False),
            {name: values[key] for key, name in _HTTP_NAMES.items() if values.get(key)},
            values.get("NETWORK_PROXY") or None,
            _size(values, "DOWNLOAD_RETRY", ErrorCode.kError, "a number"),
        )

    @property
    def orders(self) -> list[str]:
        """Lists the headers that change what happens to the device."""
        given = {
            "POWERWASH=1": self.powerwash,
            "SPL_DOWNGRADE=1": self.spl_downgrade,
            "SWITCH_SLOT_ON_REBOOT=0": not self.switch_slot,
            "RUN_POST_INSTALL=0": not self.run_postinstall,
        }
        return [header for header, is_given in given.items() if is_given]

    def check_metadata(self, metadata: "PayloadMetadata") -> None:
        if self.metadata_size not in (None, len(metadata.signed)):
            code = ErrorCode.kDownloadInvalidMetadataSize
            raise _mismatch(code, "METADATA_SIZE", self.metadata_size, len(metadata.signed))
        if self.metadata_hash and self.metadata_hash != metadata.sha256:
            code, found = ErrorCode.kDownloadMetadataSignatureMismatch, encode_hash(metadata.sha256)
            raise _mismatch(code, "METADATA_HASH", encode_hash(self.metadata_hash), found)

    def check_file_size(self, size: int) -> None:
        if self.file_size not in (None, size):
            raise _mismatch(ErrorCode.kPayloadSizeMismatchError, "FILE_SIZE", self.file_size, size)

    def check_file_hash(self, digest: bytes) -> None:
        if self.file_hash and self.file_hash != digest:
            code = ErrorCode.kPayloadHashMismatchError
            raise _mismatch(code, "FILE_HASH", encode_hash(self.file_hash), encode_hash(digest))


def parse_headers(lines: Iterable[str]) -> dict[str, str]:
    values: dict[str, str] = {}
    stripped = (part.strip("\ufeff \t") for line in lines for part in line.splitlines())
    for number, line in enumerate(filter(None, stripped), 1):
        key, equals, value = (part.strip() for part in line.partition("="))
        if _ANOTHER_HEADER.search(value):
            raise PayloadError(
                ErrorCode.kDownloadInvalidMetadataSize,
                f"the headers are all on one line, after {key}. They go one to a line, as in "
                f'--headers="$(cat {PROPERTIES_ENTRY})"; or pass the OTA zip itself, with none',
            )
        if not equals or not key:
            # The line is not shown, as it may be a mistyped AUTHORIZATION.
            raise PayloadError(ErrorCode.kError, f"header {number} is not of the form KEY=VALUE")
        if key in values:
            raise PayloadError(ErrorCode.kError, f"the header {key} is given twice")
        values[key] = value
    return values


def format_properties(
    file_hash: bytes,
    file_size: int,
    metadata_hash: bytes,
    metadata_size: int,
    others: Mapping[str, str],
) -> bytes:
    """Returns the text of payload_properties.txt. Sizes and hashes among `others` give way."""
    own = {
        "FILE_HASH": encode_hash(file_hash),
        "FILE_SIZE": str(file_size),
        "METADATA_HASH": encode_hash(metadata_hash),
        "METADATA_SIZE": str(metadata_size),
    }
    return to_bytes("".join(f"{key}={value}\n" for key, value in {**own, **others, **own}.items()))


def encode_hash(digest: bytes) -> str:
    return base64.b64encode(digest).decode()


def _hash(values: Mapping[str, str], key: str, code: ErrorCode) -> bytes | None:
    if key not in values:
        return None
    try:
        digest = base64.b64decode(values[key], validate=True)
    except ValueError:
        digest = b""
    if len(digest) != _SHA256_SIZE:
        raise _malformed(code, key, values, "a SHA-256 digest in base64")
    return digest


def _size(
    values: Mapping[str, str], key: str, code: ErrorCode, wanted: str = "a number of bytes"
) -> int | None:
    if key not in values:
        return None
    if not re.fullmatch(r"[0-9]{1,20}", values[key]):
        raise _malformed(code, key, values, wanted)
    return int(values[key])


def _flag(values: Mapping[str, str], key: str, default: bool) -> bool:
    if not values.get(key):
        return default
    # A phone would take the default for POWERWASH=true, and silently not wipe.
    if not re.fullmatch(r"-?[0-9]{1,9}", values[key]):
        raise _malformed(ErrorCode.kError, key, values, "0 or 1")
    return int(values[key]) != 0


def _malformed(code: ErrorCode, key: str, values: Mapping[str, str], wanted: str) -> PayloadError:
    return PayloadError(code, f"the header {key} must be {wanted}, not {values[key][:100]!r}")


def _mismatch(code: ErrorCode, key: str, given: object, found: object) -> PayloadError:
    return PayloadError(
        code,
        f"the header {key} is {given}, and the payload's is {found}: the payload is damaged, or "
        "the headers are another payload's",
    )
