"""Readers for the keys that describe or refer to a chain, whatever its kind of file."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.errors import suggest
from sparsemc.model_files import arrays
from sparsemc.model_files.table import Key, Table


def is_discrete(table: Table) -> bool:
    """Whether the key ``time``, which is "continuous" by default, says "discrete"."""
    return table.text("time", "continuous", choices=("continuous", "discrete")) == "discrete"


def read_state(table: Table, key: Key) -> int | str:
    """An index, or a text: the name of a state or label, or an expression."""
    return table.text(key) if isinstance(table.raw(key), str) else table.integer(key, least=0)


def read_set(table: Table, key: Key) -> int | str | list[int | str]:
    """A set of states as the engine takes it: one ``read_state``, or a list of them."""
    if not isinstance(table.raw(key), list):
        return read_state(table, key)
    items = table.items(key)
    return [read_state(items, i) for i in items]


def read_start(table: Table, key: Key) -> Any:
    """An ``initial`` as the engine takes it: one ``read_state``, or a law."""
    return arrays.vector(table, key) if table.is_list(key) else read_state(table, key)


class StateNames:
    """The numbers of ``size`` states that a file may refer to by name."""

    def __init__(self, size: int, names: Sequence[Hashable] = ()) -> None:
        self.size = size
        self.numbers = {name: i for i, name in enumerate(names)}

    def index(self, table: Table, key: Key) -> int:
        """The state that a key's value names or numbers."""
        value = table.raw(key)
        if isinstance(value, str) and self.numbers:
            return self._named(table, key, value)
        return table.integer(key, least=0, most=self.size - 1)

    def vector(self, table: Table, key: Key) -> Any:
        """A number for each state: a vector, or a table by state name with 0 for the rest."""
        if not (table.is_table(key) and self.numbers):
            return arrays.vector(table, key, size=self.size)
        entries, values = table.table(key), np.zeros(self.size)
        for name in entries:
            values[self._named(entries, name, name)] = entries.number(name)
        return values

    def _named(self, table: Table, key: Key, name: str) -> int:
        if name not in self.numbers:
            raise table.error(key, f"No state is named {name!r}. {suggest(name, self.numbers)}")
        return self.numbers[name]


def read_names(table: Table) -> list[str]:
    """The distinct names under ``states``, or none if that is no list."""
    if not table.is_list("states"):
        return []
    items, names = table.items("states"), {}
    for i in items:
        if (name := items.text(i)) in names:
            raise items.error(i, "Another state has this name. Rename one.")
        names[name] = i
    return list(names)


def read_jumps(items: Table, states: StateNames, least: float) -> sp.csr_array:
    """The matrix of a list of ``[from, to, value]``."""
    pairs, values = np.zeros((2, len(items)), np.int32), np.zeros(len(items))
    for i, jump in enumerate(arrays.triples(items, "from, to, value")):
        pairs[:, i] = states.index(jump, 0), states.index(jump, 1)
        values[i] = jump.number(2, least=least)
    return sp.csr_array((values, tuple(pairs)), shape=(states.size, states.size))
