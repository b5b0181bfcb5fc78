"""States by their variables: the names that are printed, and the match between two lists."""

from __future__ import annotations

import functools
import itertools
import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsemc.numerics.arrays import Indices, Mask

#: Values of variables that may be held to name states: at most a few hundred megabytes.
_VALUES = 2**27


class VariableNames(Sequence[Any]):
    """Names such as "queue=3, busy=[1,0]" for ``n`` states, made on demand."""

    def __init__(self, variables: Mapping[str, Any], n: int) -> None:
        self.variables, self._n = variables, n
        #: The texts before, between and after the values.
        self.texts = [""]
        runs = itertools.groupby(variables, lambda name: re.sub(r"\[\d+\]$", "[]", name))
        for k, (name, members) in enumerate(runs):
            listed = name.endswith("[]")
            self.texts[-1] += f"{', ' * (k > 0)}{name.removesuffix('[]')}={'[' * listed}"
            self.texts += [","] * (len(list(members)) - 1) + ["]" * listed]
        self._pattern = "{}".join(t.replace("{", "{{").replace("}", "}}") for t in self.texts)

    @functools.cached_property
    def columns(self) -> list[Any]:
        return list(self.variables.values())

    def __len__(self) -> int:
        return self._n

    def __getitem__(self, at: Any) -> Any:
        values = [column[at].tolist() for column in self.columns]
        name = self._pattern.format
        return list(map(name, *values)) if isinstance(at, slice) else name(*values)

    def values_in(self, text: str) -> list[Any] | None:
        """The value of each variable in such a name, or ``None`` if ``text`` is none."""
        pattern = r"([\w.+-]+)".join(re.escape("".join(t.split())) for t in self.texts)
        found = re.fullmatch(pattern, "".join(text.split())) if self.variables else None
        try:
            return None if found is None else list(map(_value, found.groups()))
        except ValueError:
            return None

    def mask(self, text: str) -> Mask | None:
        """The states that have the name ``text``, or ``None`` if it is no such name."""
        if (values := self.values_in(text)) is None:
            return None
        chosen = np.ones(self._n, bool)
        for column, value in zip(self.variables.values(), values, strict=True):
            chosen &= column == value
        return chosen


def _value(text: str) -> float:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    return int(text) if re.fullmatch(r"[+-]?\d+", text) else float(text)


class States(NamedTuple):
    """All that tells ``n`` states apart."""

    n: int
    names: Sequence[Hashable] | None
    variables: Mapping[str, Any]

    def printed(self) -> Sequence[Any] | None:
        """The names, or else some from the variables if those would not crowd memory."""
        if self.names is None and 0 < len(self.variables) * self.n <= _VALUES:
            return VariableNames(self.variables, self.n)
        return self.names

    def namer(self) -> Callable[[int], str]:
        names = self.printed()
        return "state {}".format if names is None else lambda i: str(names[i])


def class_names(states: States, label: Indices) -> list[str]:
    """A name for each class, after its least state. ``label`` is -1 outside the classes."""
    inside, name_of = np.flatnonzero(label >= 0), states.namer()
    _, first, sizes = np.unique(label[inside], return_index=True, return_counts=True)
    return [
        name_of(i) + f" and {size - 1:,} more" * (size > 1)
        for i, size in zip(inside[first].tolist(), sizes.tolist(), strict=True)
    ]


def row_ranks(columns: Any) -> Indices:
    """For columns of one length, the place of each row among the distinct rows, in rising order."""
    ranks = None
    for column in columns:
        own = _ranks(column)
        ranks = own if ranks is None else _ranks(ranks * (own.max() + 1) + own)
    assert ranks is not None
    return ranks


def _ranks(column: Any) -> Indices:
    """The place of each entry among the distinct ones. Integers of a narrow range need no sort."""
    if np.can_cast(column.dtype, np.int64) and int(column.max()) - int(column.min()) <= column.size:
        above = column.astype(np.int64) - int(column.min())
        return (np.cumsum(np.bincount(above) > 0) - 1)[above]
    return np.unique(column, return_inverse=True)[1]
