"""A build reports its progress as a series of stages, each with a label."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from updater.base.source import Progress
from updater.base.threads import ordered_map

T = TypeVar("T")
R = TypeVar("R")

# Given a label, yields a function that takes the fraction done.
Stage = Callable[[str], AbstractContextManager[Progress]]


def unwatched(_label: str) -> AbstractContextManager[Progress]:
    return nullcontext(lambda _fraction: None)


def watched(stage: Stage, label: str, chunks: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Yields the same chunks, as a stage that ends after `size` bytes."""
    done = 0
    with stage(label) as progress:
        for chunk in chunks:
            done += len(chunk)
            progress(done / max(size, 1))
            yield chunk


def each(stage: Stage, label: str, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """Works like `map`, on every core and as a stage."""
    with stage(label) as progress:
        for done, result in enumerate(ordered_map(function, items), 1):
            progress(done / len(items))
            yield result
