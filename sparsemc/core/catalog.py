"""A read-only mapping whose entries can be made on demand."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True)
class Deferred(Generic[T]):
    """An entry too large to keep. ``make`` returns it valid, each time it is asked for.

    ``make`` must pickle: a module-level function, a bound method or a ``partial`` of one.
    """

    make: Callable[[], T]


class Catalog(Mapping[str, T]):
    """Labels, rewards or variables by name. Arrays are handed out as read-only views."""

    def __init__(self, entries: Mapping[str, T | Deferred[T]] | None = None) -> None:
        self.entries = dict(entries or {})

    def raw(self, name: str) -> T:
        """The entry itself, for code that will not change it."""
        entry = self.entries[name]
        return entry.make() if isinstance(entry, Deferred) else entry

    def __getitem__(self, name: str) -> T:
        return read_only(self.raw(name))

    def __contains__(self, name: object) -> bool:
        return name in self.entries

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def __repr__(self) -> str:
        return f"<names: {', '.join(map(repr, self.entries)) or 'none'}>"


def read_only(value: Any) -> Any:
    """A view of an array that refuses writes, or a copy of a sparse matrix."""
    if not isinstance(value, np.ndarray):
        return value.copy()
    view = value.view()
    view.flags.writeable = False
    return view
