"""Tells which build something is, going by its system properties."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime

from otatools.build.errors import BuildError

MAX_TIMESTAMP = 253_402_300_799  # the end of the year 9999

# Since Android 10, init derives ro.product.* from the first of these partitions that has it.
_PRODUCT_SOURCES = ("", "product.", "odm.", "vendor.", "system_ext.", "system.")
_BUILD_PARTS = ("version.release", "id", "version.incremental", "type", "tags")


@dataclass(frozen=True)
class Identity:
    """What the build does not say is empty, or None."""

    device: str
    fingerprint: str
    incremental: str
    timestamp: int | None
    sdk: int | None
    security_patch: str

    @classmethod
    def of(cls, properties: Mapping[str, str], origin: object) -> "Identity":
        for key, value in properties.items():
            if "\n" in value or "\0" in value:
                raise BuildError(f"the property {key} of {origin} has a line break or a NUL in it")
        return cls(
            _product(properties, "device") or properties.get("ro.build.product", ""),
            _fingerprint(properties),
            properties.get("ro.build.version.incremental", ""),
            _number(properties, "ro.build.date.utc", origin),
            _number(properties, "ro.build.version.sdk", origin),
            properties.get("ro.build.version.security_patch", ""),
        )

    @property
    def date(self) -> str:
        return f"{datetime.fromtimestamp(self.timestamp or 0, UTC):%Y-%m-%d %H:%M:%S} UTC"

    def properties(self) -> dict[str, str]:
        """Returns what a device that runs this build reports."""
        values = {
            "ro.product.device": self.device,
            "ro.build.fingerprint": self.fingerprint,
            "ro.build.version.incremental": self.incremental,
            "ro.build.date.utc": str(self.timestamp or 0),
        }
        return {key: value for key, value in values.items() if value}


def _product(properties: Mapping[str, str], field: str) -> str:
    order = properties.get("ro.product.property_source_order")
    sources = ["", *(f"{name}." for name in order.split(","))] if order else _PRODUCT_SOURCES
    return next(filter(None, (properties.get(f"ro.product.{s}{field}") for s in sources)), "")


def _fingerprint(properties: Mapping[str, str]) -> str:
    if stated := properties.get("ro.build.fingerprint"):
        return stated
    parts = [_product(properties, field) for field in ("brand", "name", "device")]
    parts += [properties.get(f"ro.build.{field}", "") for field in _BUILD_PARTS]
    return "{}/{}/{}:{}/{}/{}:{}/{}".format(*parts) if all(parts) else ""


def _number(properties: Mapping[str, str], key: str, origin: object) -> int | None:
    text = properties.get(key, "").strip()
    if not text:
        return None
    if not (text.isascii() and text.isdecimal() and len(text) < 20 and int(text) <= MAX_TIMESTAMP):
        raise BuildError(
            f"{key} of {origin} is {text[:60]!r}; it must be a whole number up to {MAX_TIMESTAMP}"
        )
    return int(text)
