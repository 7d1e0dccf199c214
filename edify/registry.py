"""The functions that a script may call, with what a checker and a manual need to know of each."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Generic, TypeVar

from edify.call import Call
from edify.spelling import nearest
from edify.values import Value

C = TypeVar("C")


@dataclass(frozen=True)
class Arity:
    """Holds the argument counts that a function accepts: `counts`, then onwards by `step`."""

    counts: tuple[int, ...]
    step: int | None = None
    wording: str = "{name}() expects {expected}, got {count}"

    @classmethod
    def of(cls, *counts: int) -> "Arity":
        return cls(tuple(sorted(counts)))

    @classmethod
    def at_least(cls, count: int, step: int = 1) -> "Arity":
        return cls((count,), step)

    def worded(self, wording: str) -> "Arity":
        """Returns a copy with a complaint of its own, which may hold {name} and {count}."""
        return replace(self, wording=wording)

    def complaint(self, name: str, count: int) -> str:
        """Returns Android's message for a wrong count."""
        return self.wording.format(name=name, expected=self, count=count)

    def __contains__(self, count: int) -> bool:
        if self.step is None or count < self.counts[-1]:
            return count in self.counts
        return (count - self.counts[-1]) % self.step == 0

    def __str__(self) -> str:
        first, last = self.counts[0], self.counts[-1]
        if self.step == 1:
            return f"{first}+ args"
        if self.step:
            listed = (*self.counts, last + self.step, last + 2 * self.step)
            return f"{', '.join(map(str, listed))}, ... args"
        if first == last:
            return {0: "no args", 1: "1 arg"}.get(first, f"{first} args")
        if len(self.counts) == last - first + 1 > 2:
            return f"{first}-{last} args"
        return f"{', '.join(map(str, self.counts[:-1]))} or {last} args"


@dataclass(frozen=True)
class Releases:
    """Holds the Android releases whose updater has a function, both ends included.

    `forms` narrows that for an argument count; None is a count that no AOSP release takes.
    """

    first: float = 1.6
    last: float | None = None
    forms: Mapping[int, "Releases | None"] = field(default_factory=dict)

    def __contains__(self, release: float) -> bool:
        return self.first <= release and (self.last is None or release <= self.last)

    def __str__(self) -> str:
        if self.first == self.last:
            return f"{self.first:g}"
        return f"{self.first:g} " + ("and later" if self.last is None else f"to {self.last:g}")


ALL = Releases()

Implementation = Callable[[Call[C]], Value]


@dataclass(frozen=True)
class Function(Generic[C]):
    name: str
    signature: str
    counts: Arity
    releases: Releases
    doc: str
    run: Implementation[C]


class Registry(Mapping[str, Function[C]], Generic[C]):
    """Holds functions by name, which take a context of type C. A later one replaces an earlier."""

    def __init__(self) -> None:
        self._functions: dict[str, Function[C]] = {}

    def function(
        self, name: str, signature: str, counts: Arity, releases: Releases = ALL
    ) -> Callable[[Implementation[C]], Implementation[C]]:
        """Makes a decorator that registers a function, whose docstring becomes its manual."""

        def register(run: Implementation[C]) -> Implementation[C]:
            doc = inspect.cleandoc(run.__doc__ or "")
            self.add(Function(name, signature, counts, releases, doc, run))
            return run

        return register

    def add(self, function: Function[C]) -> None:
        self._functions[function.name] = function

    def include(self, other: "Registry[C]") -> None:
        self._functions.update(other)

    def nearest(self, name: str) -> str | None:
        """Returns the known name that this one is most likely a misspelling of."""
        return nearest(name, self)

    def __getitem__(self, name: str) -> Function[C]:
        return self._functions[name]

    def __contains__(self, name: object) -> bool:
        return name in self._functions

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions)

    def __len__(self) -> int:
        return len(self._functions)
