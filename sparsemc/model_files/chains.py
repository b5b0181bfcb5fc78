"""Read the keys that describe a chain or refer to its states, and find those states in it."""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import Chain, parts_of
from sparsemc.errors import ModelError, suggest
from sparsemc.language import Expression
from sparsemc.model_files import arrays
from sparsemc.model_files.table import Key, Table

#: No index has more digits, and Python refuses to convert very long ones.
_INDEX_DIGITS = 18
#: The start of a state as it is printed, such as "queue=3, busy=[1,0]".
_PRINTED = re.compile(r"\s*(\w+)\s*=(?!=)")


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


def as_set(chain: Any, given: Any) -> Any:
    """A set as the engine takes it. A text may be an index, or states with commas between them.

    A label or the name of a state wins over both readings.
    """
    if not (isinstance(chain, Chain) and isinstance(given, str)) or given in chain.labels:
        return given
    if (state := _state(chain, given)) is not None:
        return given if given in parts_of(chain).numbers else state
    several = [_state(chain, part.strip()) for part in given.split(",")]
    return given if None in several else several


def _state(chain: Chain, text: str) -> int | None:
    numbers = parts_of(chain).numbers
    if text in numbers:
        return chain.index(text)
    if not _is_index(text):
        return None
    if chain.states and int(text) not in numbers and _is_index(str(chain.states[0])):
        raise ModelError(
            f"No state is named {text!r}. The states are named by numbers, so none is taken for "
            f"an index. {suggest(text, chain.states[:10_000])}"
        )
    return chain.index(int(text)) if int(text) in numbers else int(text)


def _is_index(text: str) -> bool:
    return text.isdecimal() and len(text) <= _INDEX_DIGITS


def started(chain: Any, initial: Any) -> Any:
    """The chain from another start, if one is given."""
    return chain if initial is None else chain.with_initial(as_start(chain, initial))


def as_start(chain: Any, initial: Any) -> Any:
    """A start as the engine takes it."""
    start = as_set(chain, initial)
    if isinstance(start, list):
        raise ModelError("These are several states. Name one, or give a law in square brackets.")
    return start


def require_known(text: str, names: Collection[str], constants: Mapping[str, Any]) -> None:
    """Refuse a set or a reward that no chain with these names could understand."""
    parts = map(str.strip, text.split(","))
    if text in names or all(part in names or _is_index(part) for part in parts):
        return
    known = dict.fromkeys([*(name.partition("[")[0] for name in names), *constants, "pi", "inf"])
    if (printed := _PRINTED.match(text)) and printed[1] in known:
        return
    unknown = [text]
    # Words with spaces between them are a misspelt name, and anything else a faulty expression.
    try:
        unknown = sorted(Expression(text).names - known.keys())
    except ModelError:
        if not text.replace(" ", "").isalnum():
            raise
    if unknown:
        raise ModelError(
            f"The model has nothing named {unknown[0]!r}. {suggest(unknown[0], names)}"
        )
