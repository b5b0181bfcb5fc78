"""Keep a state's variables in the bits of a few machine words."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core.catalog import Catalog, Deferred
from sparsemc.language.terms import show
from sparsemc.numerics.arrays import Indices

#: The sign bit stays clear, so that shifts bring in zeros.
_WORD_BITS = 63


@dataclass(frozen=True)
class Variable:
    """A bounded integer, or (``kind`` is ``bool``) a truth value held as 0 or 1."""

    name: str
    kind: type
    low: int
    high: int
    initial: int


class StateEncoding:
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

    def initial(self) -> Indices:
        """The start, as an array of one state."""
        state = np.zeros((1, self.words), np.int64)
        for variable, (word, shift, *_) in zip(self.variables, self.fields, strict=True):
            state[0, word] |= (variable.initial - variable.low) << shift
        return state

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

    def combinations(self) -> str:
        """How many states the ranges allow, for a message."""
        sizes = [variable.high - variable.low + 1 for variable in self.variables]
        digits = sum(map(math.log10, sizes))
        return f"{math.prod(sizes):,}" if digits < 15 else f"about 1e{digits:.0f}"
