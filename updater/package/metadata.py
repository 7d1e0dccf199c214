"""META-INF/com/android/metadata: what a package says of itself, as KEY=VALUE lines."""

import re

from updater.base.sizes import MIB
from updater.base.textfile import parse_properties
from updater.package.archive import Archive

METADATA_ENTRY = "META-INF/com/android/metadata"
PROTOBUF_ENTRY = f"{METADATA_ENTRY}.pb"
MAX_METADATA_SIZE = MIB

_PROPERTY_OF_KEY = {
    "post-timestamp": "ro.build.date.utc",
    "post-build-incremental": "ro.build.version.incremental",
    "post-sdk-level": "ro.build.version.sdk",
    "post-security-patch-level": "ro.build.version.security_patch",
}
_FINGERPRINT = re.compile(r"[^/:]+/[^/:]+/(?P<device>[^/:]+):.*")


class PackageMetadata(dict[str, str]):
    @classmethod
    def parse(cls, data: bytes) -> "PackageMetadata":
        return cls(parse_properties(data))

    def alternatives(self, key: str) -> list[str]:
        """Splits the value of a key such as pre-device, which has `|` between its choices."""
        return [value.strip() for value in self.get(key, "").split("|") if value.strip()]

    def installed_properties(self, device: str | None = None) -> dict[str, str]:
        """Returns the properties of the build that the package installs.

        A package for several models has a fingerprint for each: `device`, the value of
        ro.product.device, picks one. The first is taken otherwise.
        """
        properties = {name: self[key] for key, name in _PROPERTY_OF_KEY.items() if self.get(key)}
        if fingerprints := self.alternatives("post-build"):
            own = [one for one in fingerprints if device and _device_of(one) == device]
            properties["ro.build.fingerprint"] = (own or fingerprints)[0]
        return properties


def _device_of(fingerprint: str) -> str | None:
    match = _FINGERPRINT.fullmatch(fingerprint)
    return match["device"] if match else None


def read_metadata(archive: Archive) -> PackageMetadata:
    """The result is empty for a package that has none, as with most flashable zips."""
    if METADATA_ENTRY not in archive:
        return PackageMetadata()
    return PackageMetadata.parse(archive.read(METADATA_ENTRY, MAX_METADATA_SIZE))
