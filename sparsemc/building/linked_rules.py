"""Rules whose constants are folded and whose families are written out, and their chain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.building.assembly import settled_rows
from sparsemc.building.search.assembler import Action, Clause
from sparsemc.building.search.breadth_first import Search
from sparsemc.building.search.packing import StateEncoding
from sparsemc.building.search.state_table import StateTable
from sparsemc.building.search.successors import Successors
from sparsemc.core import memory
from sparsemc.core.chain import CTMC, DTMC, chain_of, described
from sparsemc.core.parts import ChainParts
from sparsemc.core.rates import SparseRates
from sparsemc.language import terms
from sparsemc.language.expression import blaming, refusal
from sparsemc.numerics.arrays import Indices, Vector

#: Entries of variables that are unpacked at once, to evaluate a label or a reward.
_UNPACKED = 2**19


@dataclass(frozen=True)
class LinkedRules:
    """What a search needs of ``Rules``. Only ``chain`` takes the states to lie in one process."""

    discrete: bool
    encoding: StateEncoding
    actions: Sequence[Action]
    labels: Mapping[str, Clause]
    rewards: Mapping[str, Clause]
    #: The names of what jumps pay, even where the constants disable all those jumps.
    transition_rewards: Sequence[str]
    #: Constants and formulas, for the expressions of later questions.
    definitions: Mapping[str, Any]
    #: The condition of the starts, or ``None`` for the variables' initial values.
    start: Clause | None
    #: The condition of the states that are made absorbing, so that the search ends at them.
    stop: Clause | None

    def successors(self, reward: str | None = None) -> Successors:
        return Successors(self.encoding, self.actions, reward, self.stop)

    def starts(self) -> Indices:
        """The packed starts, sorted by the variables' values.

        Each part of an ``and`` is tested as soon as its variables have values, so that
        ``x == 0 and y == 0`` costs the sum of the two ranges, and not their product.
        """
        encoding, start = self.encoding, self.start
        if start is None:
            return encoding.initial()
        states, unset = np.zeros((1, encoding.words), np.int64), dict(encoding.numbers)
        for part in start.term.args if start.term.op == "and" else [start.term]:
            for name in sorted(unset.keys() & terms.variables(part)):
                states = encoding.varied(states, unset.pop(name))
            states = states[self.values(start._replace(term=part), states)]
        if not len(states):
            raise refusal(start.where, start.text, "no state meets it. Allow a start.")
        for v in unset.values():
            states = encoding.varied(states, v)
        return states[np.lexsort(list(encoding.columns(states).values())[::-1])]

    def values(self, clause: Clause, states: Indices) -> Any:
        """A label or a state reward in each of ``states``."""
        out = np.empty(len(states), terms.DTYPES[clause.term.kind])
        used = {name: self.encoding.numbers[name] for name in terms.variables(clause.term)}
        step = 1 + _UNPACKED // max(len(used), 1)
        with blaming(clause.where, clause.text):
            for first in range(0, len(states), step):
                part = states[first : first + step]
                columns = {name: self.encoding.column(part, v) for name, v in used.items()}
                out[first : first + step] = terms.values(clause.term, columns)
        return out

    def named(self, states: Indices) -> dict[str, Any]:
        """The labels, rewards and variables of ``states``, as a chain's keywords."""
        memory.require(  # The chain takes a copy of each.
            2 * len(states) * (len(self.labels) + 8 * len(self.rewards)),
            f"The model has {len(states):,} states. Keeping its labels and rewards",
            "Remove some, or make the model smaller.",
        )
        return {
            "labels": {name: self.values(label, states) for name, label in self.labels.items()},
            "rewards": {name: self.values(x, states) for name, x in self.rewards.items()},
            "variables": self.encoding.columns(states),
        }

    def chain(self, max_states: int, known: Indices | None = None) -> CTMC | DTMC:
        """The chain of the starts and all that they lead to. It has a start if there is only one.

        ``known`` states come first and keep their order, whether they can be reached or not.
        """
        starts = self.starts()
        seeds = starts if known is None else np.concatenate([known, starts])
        search = Search(self.successors(), seeds, max_states)
        rates, table = search.run(), search.table
        rates, loops = settled_rows(
            rates, search.loops, self.discrete, lambda i: self.encoding.describe(table.states[i])
        )
        named = self.named(table.states)
        paid = {name: self._paid(name, table, rates, loops) for name in self.transition_rewards}
        initial = int(table.number(starts)[0]) if len(starts) == 1 else None
        kind = "dtmc" if self.discrete else "ctmc"
        bare = ChainParts(kind, rates, loops, constants=self.definitions)
        return chain_of(described(bare, initial=initial, transition_rewards=paid, **named))

    def _paid(
        self, reward: str, table: StateTable, rates: SparseRates, loops: Vector
    ) -> sp.csr_array:
        """What each jump pays. Where rules share a jump, that is their mean, weighted by rate."""
        jumps = self.successors(reward)(table.states)
        if not jumps.rates.size:
            return sp.csr_array((rates.n, rates.n))
        rows, columns = jumps.sources, table.number(jumps.targets)
        totals = np.where(rows == columns, loops[rows], rates.matrix[rows, columns])
        amounts = jumps.amounts * (jumps.rates / totals)
        return sp.csr_array((amounts, (rows, columns)), shape=(rates.n, rates.n))
