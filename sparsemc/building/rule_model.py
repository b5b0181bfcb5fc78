"""A rules model whose names are settled and whose families are written out."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.building import assembly
from sparsemc.building.search.assembler import Clause, Rule
from sparsemc.building.search.breadth_first import Search
from sparsemc.building.search.packing import StateEncoding
from sparsemc.building.search.state_table import StateTable
from sparsemc.building.search.successors import Successors
from sparsemc.core import memory
from sparsemc.core.chain import CTMC, DTMC
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.language import terms
from sparsemc.language.expression import blaming
from sparsemc.numerics.arrays import Indices, Vector

#: Entries of variables that are unpacked at once, to evaluate a label or a reward.
_UNPACKED = 2**19


@dataclass(frozen=True)
class RuleModel:
    """All that a builder needs. Only ``chain`` takes the states to lie in one process."""

    discrete: bool
    layout: StateEncoding
    rules: Sequence[Rule]
    labels: Mapping[str, Clause]
    rewards: Mapping[str, Clause]
    #: The names of what jumps pay, even where the constants disable all those jumps.
    transition_rewards: Sequence[str]
    #: Constants and formulas, for the expressions of later questions.
    definitions: Mapping[str, Any]

    def successors(self, reward: str | None = None) -> Successors:
        return Successors(self.layout, self.rules, reward)

    def values(self, clause: Clause, states: Indices) -> Any:
        """A label or a state reward in each of ``states``."""
        out = np.empty(len(states), terms.DTYPES[clause.term.kind])
        used = {name: self.layout.numbers[name] for name in terms.variables(clause.term)}
        step = 1 + _UNPACKED // max(len(used), 1)
        with blaming(clause.where, clause.text):
            for first in range(0, len(states), step):
                part = states[first : first + step]
                columns = {name: self.layout.column(part, v) for name, v in used.items()}
                out[first : first + step] = terms.values(clause.term, columns)
        return out

    def chain(self, max_states: int) -> CTMC | DTMC:
        search = Search(self.successors(), max_states)
        rates, states = search.run(), search.table.states
        rates, loops = assembly.settled_rows(
            rates, search.loops, self.discrete, lambda i: self.layout.describe(states[i])
        )
        memory.require(  # The chain takes a copy of each.
            2 * rates.n * (len(self.labels) + 8 * len(self.rewards)),
            f"The model has {rates.n:,} states. Keeping its labels and rewards",
            "Remove some, or make the model smaller.",
        )
        chain = assembly.chain_of(
            rates,
            loops,
            self.discrete,
            labels={name: self.values(label, states) for name, label in self.labels.items()},
            rewards={name: self.values(reward, states) for name, reward in self.rewards.items()},
            transition_rewards={
                name: self._paid(name, search.table, rates, loops)
                for name in self.transition_rewards
            },
            variables=self.layout.columns(states),
        )
        chain._constants = self.definitions
        return chain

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
