"""The chain of one policy (Theorem 5.1 and Lemmas 5.2 and 5.3 of the thesis).

An entry to a critical state is passed on at once. Actions with a fixed target are followed first,
which leaves the *nodes*: the ``m`` working states, then the restart laws in use. Nothing fills in
so far, and policy iteration works on the nodes. The laws take no time, and removing them too gives
the chain on the working states. Critical states stay in it, so that indices keep their meaning,
but nothing leads to them.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core.chain import CTMC, parts_of
from sparsemc.core.operators import kron, low_rank
from sparsemc.core.rates import Rates
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.reliability.figures import longest_row
from sparsemc.reliability.repairable import elimination
from sparsemc.reliability.repairable.process import Process

#: Rates through wide laws stay two factors if their product has this many times their entries,
#: and more than a small chain's.
_FILL_RATIO, _SMALL_FILL = 8, 2**20


def pointing(targets: Indices, size: int) -> sp.csr_array:
    """The matrix with a 1 in each row, in the column of its target."""
    rows = np.arange(targets.size + 1)
    return sp.csr_array((np.ones(targets.size), targets, rows), shape=(targets.size, size))


class Compiled:
    """An admissible policy of a process.

    Attributes
    ----------
    critical
        The working states in which the policy acts.
    targets, costs
        Each owner's action: the node that it leads to, and its cost.
    laws
        The restart laws in use, as rows over the working states.
    landing
        The node in which an entry to each working state ends, after the actions of fixed target.
    tolls
        What those actions cost, and how many they are, as two columns.
    """

    def __init__(self, process: Process, policy: Indices) -> None:
        self.process, self.policy = process, policy
        m, menus = process.m, process.menus
        self.critical, self.costs = ~menus.idle[policy[:m]], menus.costs[policy]
        self.targets = menus.targets[policy]
        spread = self.targets >= m
        used, number = np.unique(self.targets[spread], return_inverse=True)
        self.targets[spread], self.laws = m + number, menus.laws[used - m]
        self.n = m + used.size
        ends = np.append(self.targets[:m], np.arange(m, self.n))
        tolls = np.zeros((self.n, 2))
        tolls[:m] = np.column_stack([self.costs[:m], self.critical])
        for _ in range(m.bit_length()):  # Each round doubles the actions followed.
            if not tolls[ends, 1].any():
                break
            tolls, ends = tolls + tolls[ends], ends[ends]
        self.landing, self.tolls = ends[:m], tolls[:m]
        #: Where an entry to a working state, and a repair of each type, ends among the nodes.
        self.entering = pointing(self.landing, self.n)
        self.repairing = pointing(ends[self.targets[m:]], self.n)

    @cached_property
    def node_jumps(self) -> sp.csr_array:
        """The rates from the working states to the nodes, self-loops included."""
        return self.process.moves @ self.entering + self.process.failing @ self.repairing

    @cached_property
    def law_jumps(self) -> sp.csr_array:
        """The probabilities from the laws to the nodes."""
        return self.laws @ self.entering

    def rate_of(self, on_entry: Vector, on_failure: Any = 0.0) -> Vector:
        """The rate in each state of what is counted on entry to a state, and on a failure."""
        at_nodes = np.append(on_entry, self.laws @ on_entry)
        failures = on_failure + at_nodes[self.targets[self.process.m :]]
        return self.process.moves @ on_entry + self.process.failing @ failures

    def collect(self, loads: Any) -> tuple[sp.csr_array, float]:
        """The total of ``loads`` over the laws that each law passes through, and its rounding."""
        m, jumps = self.process.m, self.law_jumps
        return elimination.collect(jumps[:, m:], jumps[:, :m].sum(axis=1), sp.csr_array(loads))

    @cached_property
    def _resolved(self) -> tuple[sp.csr_array, float]:
        """For each law, the working state in which it ends, and then its two mean tolls."""
        tolls = sp.csr_array(self.laws @ self.tolls)
        return self.collect(sp.hstack([self.law_jumps[:, : self.process.m], tolls]))

    @cached_property
    def law_endings(self) -> sp.csr_array:
        return self._resolved[0][:, : self.process.m]

    @cached_property
    def entry_tolls(self) -> Vector:
        """The mean cost and number of all the actions that an entry sets off, as two rows."""
        m = self.process.m
        return (self.tolls + self.entering[:, m:] @ self._resolved[0][:, m:].toarray()).T.copy()

    def assembled(self, to_nodes: sp.csr_array) -> sp.csr_array:
        """Rates or probabilities to the nodes, passed on to the working states."""
        m = self.process.m
        return to_nodes[:, :m] + elimination.product(to_nodes[:, m:], self.law_endings)

    def factored(self, to_nodes: sp.csr_array) -> Any:
        """The same, as an operator where the matrix would fill in."""
        m, endings = self.process.m, self.law_endings
        room = max(_FILL_RATIO * (to_nodes.nnz + endings.nnz), _SMALL_FILL)
        if elimination.fill(to_nodes[:, m:], endings) <= room:
            return self.assembled(to_nodes)
        return kron(to_nodes[:, :m]) + low_rank(to_nodes[:, m:], endings)

    @cached_property
    def start(self) -> Vector:
        """The law at time 0, after the actions that it sets off."""
        m, nodes = self.process.m, self.process.start @ self.entering
        start = nodes[:m] + nodes[m:] @ self.law_endings
        return start / math.fsum(start[start > 0])

    @cached_property
    def gain(self) -> Vector:
        """Income less expected costs, per unit time in each working state."""
        return self.process.income - self.rate_of(self.entry_tolls[0], self.costs[self.process.m :])

    @cached_property
    def chain(self) -> CTMC:
        return CTMC.from_rates(self.factored(self.node_jumps), initial=self.start)

    @property
    def rates(self) -> Rates:
        return parts_of(self.chain).rates

    @cached_property
    def node_rounding(self) -> float:
        """The relative error of a rate between nodes, and of a sum of costs."""
        process = self.process
        charged = self.laws @ (self.tolls[:, 1] > 0).astype(float) > 0
        # A law's probabilities are summed only where actions merge them or charge for them.
        merged = np.diff(self.laws.indptr)[charged].max(initial=0)
        terms = 2 * longest_row(process.running.matrix) + merged + process.m.bit_length()
        return float(terms + 8) * UNIT_ROUNDOFF

    @cached_property
    def rounding(self) -> float:
        """The relative error of a rate of the chain, of its start, and of a sum of costs."""
        laws = self.n - self.process.m
        chained = 2.01 * laws if self.law_jumps[:, self.process.m :].nnz else 0.0
        merged = np.count_nonzero(self.process.start[self.critical])
        return (1 + chained) * self.node_rounding + self._resolved[1] + merged * UNIT_ROUNDOFF
