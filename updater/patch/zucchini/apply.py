"""Unwraps a Zucchini patch, builds each element of the target, and checks both CRCs."""

import zlib
from collections.abc import Callable, Iterator
from functools import partial

import brotli
import numpy as np

from updater.base.sizes import GIB, MIB
from updater.errors import PatchError
from updater.patch.bsdiff import Buffer, check_output_size
from updater.patch.zucchini import dex, elf
from updater.patch.zucchini.arrays import Image, damaged
from updater.patch.zucchini.container import Element, Patch, parse_patch
from updater.patch.zucchini.cpp_sort import LIBRARIES, Library
from updater.patch.zucchini.projection import Projection, repeats_a_run
from updater.patch.zucchini.references import Kind, correct_references

MAX_PATCH_SIZE = GIB
MAX_PATCH_BYTES_PER_BYTE = 8  # Beyond the first MiB; no way to code a target costs as much.

RAW = b"NoOp"
FORMATS: dict[bytes, Callable[[Image, Image], Iterator[Kind]]] = {
    b"DEX ": dex.reference_kinds,
    **{name: partial(elf.reference_kinds, machine) for name, machine in elf.MACHINES.items()},
}


def apply_zucchini(source: Buffer, patch: Buffer, max_size: int) -> bytes:
    """Returns at most `max_size` bytes. `patch` is brotli-compressed, as in a payload."""
    parsed = parse_patch(_decompress(patch, max_size))
    check_output_size("Zucchini", parsed.new_size, max_size)
    crc = zlib.crc32(source)
    if (len(source), crc) != (parsed.old_size, parsed.old_crc):
        raise PatchError(
            f"the Zucchini patch is for a source of {parsed.old_size} bytes with CRC "
            f"{parsed.old_crc:08x}, not one of {len(source)} with {crc:08x} (Invalid old_image)"
        )
    old = np.frombuffer(source, np.uint8)
    ambiguous = any(e.format != RAW and repeats_a_run(e.equivalences) for e in parsed.elements)
    failures = []
    for library in LIBRARIES if ambiguous else LIBRARIES[:1]:
        try:
            return _build(old, parsed, library)
        except PatchError as failure:
            failures.append(str(failure))
    raise PatchError(failures[0])


def _decompress(patch: Buffer, max_size: int) -> bytes:
    limit = min(MIB + MAX_PATCH_BYTES_PER_BYTE * max_size, MAX_PATCH_SIZE)
    decoder = brotli.Decompressor()
    try:
        data: bytes = decoder.process(patch, output_buffer_limit=limit)
    except brotli.error:
        raise damaged("it is not a brotli stream") from None
    if len(data) >= limit:
        raise damaged(f"it unpacks to {limit} bytes or more, for a target of at most {max_size}")
    if not decoder.is_finished():
        raise damaged("its brotli stream is cut short")
    return data


def _build(old: Image, patch: Patch, library: Library) -> bytes:
    new = np.empty(patch.new_size, np.uint8)
    for element in patch.elements:
        _build_element(old[element.old], new[element.new], element, library)
    crc = zlib.crc32(new.data)
    if crc != patch.new_crc:
        raise damaged(f"its result has CRC {crc:08x}, not {patch.new_crc:08x} (Invalid new_image)")
    return new.tobytes()


def _build_element(old: Image, new: Image, element: Element, library: Library) -> None:
    _copy(old.data, new.data, element)
    _change_bytes(new, element)
    if element.format in FORMATS:
        kinds = FORMATS[element.format](old, new)
        projection = Projection(element.equivalences, len(old), len(new), library)
        correct_references(kinds, element, projection)
    elif element.format != RAW:
        raise PatchError(
            f"the Zucchini patch has an element of type {element.format!r}; "
            "Android applies only ELF, DEX and raw ones"
        )
    elif len(element.reference_deltas):
        raise damaged("a raw element corrects references")


def _copy(old: memoryview, new: memoryview, element: Element) -> None:
    extra = element.extra_data.data
    filled = 0
    for source, start, length in np.column_stack(element.equivalences).tolist():
        gap = start - filled
        new[filled:start], extra = extra[:gap], extra[gap:]
        filled = start + length
        new[start:filled] = old[source : source + length]
    new[filled:] = extra


def _change_bytes(new: Image, element: Element) -> None:
    _, starts, lengths = element.equivalences
    copied = np.cumsum(lengths)
    run = np.searchsorted(copied, element.changed_bytes, "right")
    new[element.changed_bytes + (starts + lengths - copied)[run]] += element.byte_deltas
