"""What `ota inspect` says of a package of any kind, as data and as text."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from edify.text import one_line
from keys.errors import SignatureError
from otatools.contents.contents import Contents, Fact, Image, LeftOut, without_empty
from otatools.contents.extract import unwritten
from otatools.contents.opening import Opened
from updater.base.sizes import format_size
from updater.package.kind import ZIPS, kind_of

if TYPE_CHECKING:
    from keys.public_key import TrustedKey

_LABEL_WIDTH = 22
_ITEMS_SHOWN = 20
_BUILD_KEYS = {
    "post-build": "build",
    "post-sdk-level": "sdk_level",
    "post-security-patch-level": "security_patch",
    "post-timestamp": "timestamp",
}


@dataclass(frozen=True)
class Report:
    package: str
    size: int
    contents: Contents
    signer: "TrustedKey | None"  # as the package claims
    signature: str  # "signed", or the reason of a SignatureError
    inner_zip: str | None = None  # what the signature is of, if not the file that was named

    @classmethod
    def of(cls, opened: Opened) -> "Report":
        name, contents, file, size, _ = opened
        inner = None
        if contents.package_zip and contents.package_zip.source is not file:
            file, inner = contents.package_zip.source, contents.package_zip.label
            inner = f"{inner}, unpacked" if inner == name else inner
        if file is None or kind_of(file) not in ZIPS:  # only a zip has a whole-file signature
            return cls(name, size, contents, None, "unsigned")
        from keys.verify import read_signer

        try:
            return cls(name, size, contents, read_signer(file), "signed", inner)
        except SignatureError as error:
            return cls(name, size, contents, None, error.reason, inner)

    @property
    def images(self) -> list[Image]:
        return [image for image in self.contents.images if not image.on_request]

    @property
    def needs(self) -> dict[str, Fact]:
        metadata = self.contents.metadata
        stated = {
            "device": metadata.alternatives("pre-device"),
            "source_build": metadata.alternatives("pre-build"),
        }
        return without_empty(stated) | dict(self.contents.needs)

    @property
    def installs(self) -> dict[str, Fact]:
        metadata = self.contents.metadata
        facts: dict[str, Fact] = {n: metadata[k] for k, n in _BUILD_KEYS.items() if k in metadata}
        for key, name in ("ota-wipe", "wipes_data"), ("ota-downgrade", "downgrade"):
            if metadata.get(key) == "yes":
                facts[name] = True
        return facts

    def as_json(self) -> dict[str, object]:
        contents = self.contents
        return {
            "package": self.package,
            "size": self.size,
            "kind": contents.kind,
            "incremental": contents.is_incremental,
            "signature": self.signature,
            "signer": self.signer.as_json() if self.signer else None,
            "signature_of": self.inner_zip or self.package,
            "installs": self.installs,
            "needs": self.needs,
            "partitions": [
                {"name": i.name, "size": i.size, "method": i.method, "needs_source": i.needs_source}
                for i in self.images
            ],
            "left_out": left_out_json(unwritten(contents)),
            "details": contents.details,
            "metadata": dict(contents.metadata),
            "notes": contents.notes,
        }

    def lines(self) -> Iterator[str]:
        contents = self.contents
        yield f"{self.package}: {contents.description}, {format_size(self.size)}"
        signature: dict[str, Fact] = {"of": self.inner_zip} if self.inner_zip else {}
        signature["whole_file"] = self.signature
        if self.signer:
            signature["by"] = [self.signer.description, self.signer.fingerprint]
            signature["whole_file"] = "signed; `ota verify` checks that"
            if self.inner_zip:
                signature["whole_file"] = "signed; `ota verify` checks that, once it is taken out"
        yield from _section("Signature", signature)
        yield from _section("Installs", self.installs)
        yield from _section("Needs", self.needs)
        yield from ["", "Writes"] if self.images else []
        for image in self.images:
            size = "as source" if image.size is None else format_size(image.size)
            source = ", from the source" * image.needs_source
            yield one_line(f"  {image.name:<{_LABEL_WIDTH - 1}} {size:>10}  {image.method}{source}")
        if left_out := unwritten(contents):
            yield from ["", "Leaves out", *(f"  {line}" for line in left_out_lines(left_out))]
        yield from _section("Details", contents.details)
        for note in contents.notes:
            yield "\n" + one_line(f"note: {note}")


def left_out_json(left_out: Iterable[LeftOut]) -> list[dict[str, str]]:
    return [{"name": one.name, "entry": one.entry, "reason": one.reason} for one in left_out]


def left_out_lines(left_out: Iterable[LeftOut]) -> Iterator[str]:
    """Those with the same reason share a line."""
    by_reason: dict[str, list[str]] = {}
    for one in left_out:
        is_entry = one.name.lower() in one.entry.lower().rpartition("/")[2]
        by_reason.setdefault(one.reason, []).append(one.entry if is_entry else one.name)
    for reason, names in by_reason.items():
        yield one_line(f"{', '.join(names)}: {reason}")


def _section(title: str, facts: Mapping[str, Fact]) -> Iterator[str]:
    if facts:
        yield f"\n{title}"
    for name, fact in facts.items():
        label, items = name.removesuffix("_bytes").replace("_", " "), _words(name, fact)
        if len(items) > _ITEMS_SHOWN:
            items[_ITEMS_SHOWN:] = [f"and {len(items) - _ITEMS_SHOWN} more; --json has all"]
        for item in items:
            yield one_line(f"  {label:<{_LABEL_WIDTH - 1}} {item}")
            label = ""


def _words(name: str, fact: Fact) -> list[str]:
    if isinstance(fact, bool):
        return ["yes" if fact else "no"]
    if isinstance(fact, int):
        return [format_size(fact) if name.endswith("_bytes") else str(fact)]
    if isinstance(fact, Mapping):
        return [f"{key}: {value}" for key, value in fact.items()]
    return [fact] if isinstance(fact, str) else list(fact)
