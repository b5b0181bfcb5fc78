"""Keep a state's variables in the bits of a few machine words."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.parts import Catalog, Deferred
from sparsemc.errors import ModelError
from sparsemc.language.terms import show
from sparsemc.numerics.arrays import Indices
from sparsemc.pickles import Stored

#: The sign bit stays clear, so that shifts bring in zeros.
_WORD_BITS = 63


@dataclass(frozen=True)
class Variable(Stored):
    """A bounded integer, or (``kind`` is ``bool``) a truth value held as 0 or 1."""

    name: str
    kind: type
    low: int
    high: int
    initial: int


class StateEncoding(Stored):
    """Where each variable lies in a packed state. An array of states has a row for each."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = tuple(variables)
        self.numbers = {variable.name: v for v, variable in enumerate(variables)}
        fields, word, shift = [], 0, 0
        for variable in variables:
            bits = (variable.high - variable.low).bit_length()
            if shift + bits > _WORD_BITS:
                word, shift = word + 1, 0
            fields.append((word, shift, 2**bits - 1, variable.low, variable.high))
            shift += bits
        self.fields = np.array(fields, np.int64)
        self.words = word + 1

    @property
    def combinations(self) -> int:
        """How many states the ranges allow."""
        return math.prod(variable.high - variable.low + 1 for variable in self.variables)

    def initial(self) -> Indices:
        """The variables' initial values, as an array of one state."""
        return self.packed({v.name: np.array([v.initial]) for v in self.variables}, 1)

    def packed(self, columns: Mapping[str, Any], count: int) -> Indices:
        """The ``count`` states in which each variable has the values of its column."""
        states = np.zeros((count, self.words), np.int64)
        for name, (word, shift, _, low, high) in zip(self.numbers, self.fields, strict=True):
            values = columns.get(name)
            if values is None or not low <= values.min() <= values.max() <= high:
                raise ModelError(f"The states lack a {name} from {low} to {high}. Build anew.")
            states[:, word] |= (values.astype(np.int64) - low) << shift
        return states

    def varied(self, states: Indices, v: int) -> Indices:
        """Each of ``states``, whose variable ``v`` is at its least, with every value of that."""
        word, shift, _, low, high = self.fields[v].tolist()
        count = len(states) * (high - low + 1)
        what = f"Trying {count:,} values of the variables"
        memory.require(24 * self.words * count, what, "Narrow their ranges.")
        varied = np.repeat(states, high - low + 1, axis=0)
        varied[:, word] |= np.tile(np.arange(high - low + 1) << shift, len(states))
        return varied

    def column(self, states: Indices, v: int) -> Any:
        """The value of variable ``v`` in each state."""
        word, shift, mask, low, _ = self.fields[v]
        values = states[:, word] >> shift
        values &= mask
        if self.variables[v].kind is bool:
            return values.astype(bool)
        values += low
        return values

    def columns(self, states: Indices) -> Catalog[Any]:
        """All variables by name, each unpacked when it is asked for."""
        return Catalog(
            {name: Deferred(partial(self.column, states, v)) for name, v in self.numbers.items()}
        )

    def describe(self, state: Indices) -> str:
        """One state, for a message."""
        columns = self.columns(state[np.newaxis])
        return ", ".join(f"{name}={show(values[0])}" for name, values in columns.items())

    def extent(self) -> str:
        """How many states the ranges allow, for a message."""
        digits = math.log10(self.combinations)
        count = f"{self.combinations:,}" if digits < 15 else f"about 1e{digits:.0f}"
        return f"(the ranges of its variables allow {count})"
