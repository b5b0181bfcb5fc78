"""The successors of a batch of packed states. Nothing here knows how states are numbered."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsemc.building.search.assembler import Clause, Rule, assemble
from sparsemc.building.search.packing import StateEncoding
from sparsemc.kernels import rule_machine
from sparsemc.language import terms
from sparsemc.language.expression import blaming
from sparsemc.language.syntax import Fault
from sparsemc.numerics.arrays import Indices, Vector

#: Room for this many successors at a time bounds both the work space and the length of a call.
_JUMPS_PER_CALL = 2**20


class Jumps(NamedTuple):
    """Jumps in the order of their sources. Self-loops and like targets are left as they come."""

    #: Where the jumps of each source end.
    ends: Indices
    targets: Indices
    rates: Vector
    amounts: Vector

    @property
    def sources(self) -> Indices:
        """The row of each jump's source in the batch."""
        return np.repeat(np.arange(self.ends.size, dtype=np.int32), np.diff(self.ends, prepend=0))


class Successors:
    """Rules made ready to run. With ``reward``, only those that pay it, and their amounts."""

    def __init__(
        self, layout: StateEncoding, rules: Sequence[Rule], reward: str | None = None
    ) -> None:
        self.layout, self._reward = layout, reward
        self.rules = [rule for rule in rules if reward is None or reward in rule.amounts]
        code, registers, self._starts = assemble(layout, self.rules, reward)
        #: The first arguments of the kernels.
        self.machine = (code, registers, layout.fields)
        #: The most inner-loop steps that one state takes.
        self.work = len(code) + len(layout.variables) + layout.words * len(self.rules)

    def room(self, jumps: int) -> Jumps:
        """Work space for as many states as are sure to have at most ``jumps`` words of targets."""
        states = max(1, jumps // max(1, len(self.rules) * self.layout.words))
        size = states * len(self.rules)
        targets = np.empty((size, self.layout.words), np.int64)
        return Jumps(np.empty(states, np.int64), targets, np.empty(size), np.empty(size))

    def __call__(self, states: Indices) -> Jumps:
        """The jumps out of ``states``, or a ``ModelError`` that names a rule and a state."""
        expand = rule_machine.expand_batch.sized(len(states) * self.work)
        room = self.room(min(_JUMPS_PER_CALL, states.size * max(1, len(self.rules))))
        parts = [[array[:0] for array in room]]
        count = 0
        for first in range(0, len(states), room.ends.size):
            batch = states[first : first + room.ends.size]
            i, instruction = expand(*self.machine, batch, *room)
            if i != rule_machine.NO_FAULT:
                self._explain(self.rules[bisect.bisect(self._starts, instruction) - 1], batch[i])
            ends = room.ends[: len(batch)]
            parts.append([ends + count, *(array[: ends[-1]].copy() for array in room[1:])])
            count += ends[-1]
        return Jumps(*map(np.concatenate, zip(*parts, strict=True)))

    def _explain(self, rule: Rule, state: Indices) -> None:
        """Go through the rule at which the machine stopped, and raise what is wrong."""
        columns = dict(self.layout.columns(state[np.newaxis]))
        place = f"in the state {self.layout.describe(state)}"
        _value(rule.guard, columns)
        if not 0 <= (rate := _value(rule.rate, columns)) < math.inf:
            fix = "Keep it finite and not negative, or narrow `when`."
            _refuse(rule.rate, f"it is {terms.show(rate)} {place}. {fix}")
        if self._reward and math.isinf(_value(rule.amounts[self._reward], columns)):
            _refuse(rule.amounts[self._reward], f"it is infinite {place}. Keep it finite.")
        for v, update in rule.updates.items():
            variable, value = self.layout.variables[v], _value(update, columns)
            if not (variable.low <= value <= variable.high and value.is_integer()):
                _refuse(
                    update,
                    f"{variable.name} becomes {terms.show(value)} {place}. It takes whole numbers "
                    f"from {variable.low} to {variable.high}; narrow `when`, or widen the range.",
                )
        # The machine's exp or log can differ from NumPy's in the last digit.
        _refuse(rule.rate, f"the transition fails by a rounding error {place}. Allow a margin.")


def _value(clause: Clause, columns: Mapping[str, Any]) -> float:
    with blaming(clause.where, clause.text):
        return float(terms.values(clause.term, columns)[0])


def _refuse(clause: Clause, cause: str) -> None:
    with blaming(clause.where, clause.text):
        raise Fault(cause)
