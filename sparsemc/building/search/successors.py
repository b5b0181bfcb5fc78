"""The successors of a batch of packed states. Nothing here knows how states are numbered."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from sparsemc.building.search.assembler import Action, Clause, Program, rules_of
from sparsemc.building.search.packing import StateEncoding
from sparsemc.core import memory
from sparsemc.kernels import rule_machine
from sparsemc.language import terms
from sparsemc.language.expression import blaming, refusal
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
    """Actions made ready to run. With ``reward``, only those that pay it, and their amounts.

    A state where ``stop`` holds has no successors.
    """

    def __init__(
        self,
        encoding: StateEncoding,
        actions: Sequence[Action],
        reward: str | None = None,
        stop: Clause | None = None,
    ) -> None:
        if reward is not None:
            actions = [a for a in actions if any(rule.amount(reward) for rule in rules_of([a]))]
        self.encoding, self.actions, self._reward, self.stop = encoding, actions, reward, stop
        self._program = program = Program(encoding, actions, reward, stop)
        code = np.array(program.code, np.uint32).reshape(-1, 5)
        #: The first arguments of the kernels.
        self.machine = (code, np.array(program.registers), encoding.fields)
        self.n_rules = len(rules_of(actions))
        #: The inner-loop steps of a state that has a successor for each rule.
        self.work = len(code) + len(encoding.variables) + encoding.words * self.n_rules
        most = sum(math.prod(map(len, action)) for action in actions)
        #: The most successors of a state for each rule, capped where no memory would hold them.
        self.multiple = min(max(1, most // max(1, self.n_rules)), 2**40)

    def room(self, words: int) -> Jumps:
        """Work space of about so many words of targets, with a successor a rule for each state."""
        states = max(1, words // max(1, self.n_rules * self.encoding.words))
        return self._room(states, states * self.n_rules)

    def _room(self, states: int, size: int) -> Jumps:
        targets = np.empty((size, self.encoding.words), np.int64)
        return Jumps(np.empty(states, np.int64), targets, np.empty(size), np.empty(size))

    def __call__(self, states: Indices) -> Jumps:
        """The jumps out of ``states``, or a ``ModelError`` that names a rule and a state."""
        expand = rule_machine.expand_batch.sized(len(states) * self.work * self.multiple)
        room = self.room(min(_JUMPS_PER_CALL, states.size * max(1, self.n_rules)))
        parts = [[array[:0] for array in room]]
        done = count = 0
        while done < len(states):
            listed, outcome = expand(*self.machine, states[done : done + room.ends.size], *room)
            if not listed:
                room = self.enlarged(room, outcome, states[done])
                continue
            ends = room.ends[:listed]
            parts.append([ends + count, *(array[: ends[-1]].copy() for array in room[1:])])
            done, count = done + listed, count + ends[-1]
        return Jumps(*map(np.concatenate, zip(*parts, strict=True)))

    def enlarged(self, room: Jumps, outcome: int, state: Indices) -> Jumps:
        """More room, if that is why the machine could not list ``state``. Else raise its fault."""
        place = f"in the state {self.encoding.describe(state)}"
        if outcome != rule_machine.FULL:
            self._explain(outcome, dict(self.encoding.columns(state[np.newaxis])), place)
        size = 2 * sum(array.nbytes for array in room)
        memory.require(size, f"Listing the jumps {place}", "Synchronise fewer modules.")
        return self._room(room.ends.size, 2 * room.rates.size)

    def _explain(self, instruction: int, columns: Mapping[str, Any], place: str) -> NoReturn:
        """Go through the rule at which the machine stopped, and raise what is wrong."""
        owners = self._program.owners
        rule = owners[max(first for first in owners if first <= instruction)]
        if self._program.code[instruction][0] == rule_machine.JOIN:
            cause = f"its product with other modules' is beyond the range of doubles {place}."
            _refuse(rule.rate, f"{cause} Use rates nearer to 1.")
        _value(rule.guard, columns)
        if not 0 <= (rate := _value(rule.rate, columns)) < math.inf:
            fix = "Keep it finite and not negative, or narrow `when`."
            _refuse(rule.rate, f"it is {terms.show(rate)} {place}. {fix}")
        if (paid := rule.amount(self._reward)) and math.isinf(_value(paid, columns)):
            _refuse(paid, f"it is infinite {place}. Keep it finite.")
        for v, update in rule.updates.items():
            variable, value = self.encoding.variables[v], _value(update, columns)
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


def _refuse(clause: Clause, cause: str) -> NoReturn:
    raise refusal(clause.where, clause.text, cause)
