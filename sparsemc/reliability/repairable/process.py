"""The decision process that the optimisers work on: plain arrays, without names."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import SparseRates
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.reliability.figures import rates_of
from sparsemc.reliability.repairable.menus import Menus


@dataclass(frozen=True, eq=False)
class Process:
    """``m`` working states that move among themselves and fail in one of ``f`` ways."""

    #: The rates between different working states, and those of failure by type.
    moves: sp.csr_array
    failing: sp.csr_array
    income: Vector
    start: Vector
    menus: Menus

    @property
    def m(self) -> int:
        return self.income.size

    @property
    def f(self) -> int:
        return self.failing.shape[1]

    @cached_property
    def running(self) -> SparseRates:
        """The rates among the owners of menus while nothing is done: failure types absorb."""
        ends = sp.csr_array((self.f, self.f))
        return rates_of(sp.block_array([[self.moves, self.failing], [None, ends]], format="csr"))

    @cached_property
    def fastest(self) -> float:
        return float(self.running.exit.max())

    @cached_property
    def ceiling(self) -> float:
        """No policy takes in more per unit time, as income and from repairs that pay."""
        receipts = self.menus.greatest(-self.menus.costs)[self.m :].clip(min=0)
        return float((self.income.clip(min=0) + self.failing @ receipts).max())

    def turnover(self, gain: Vector | float, t: Vector | float = 1.0) -> Vector:
        """A bound on income plus costs, given their difference. Errors are judged against it."""
        return np.maximum(2 * self.ceiling * t - gain, np.abs(gain))

    def side_by_side(self, policies: Indices) -> tuple[Process, Indices]:
        """A copy of the process for each row of ``policies``, and its only policy, which is those.

        One call of a solver then serves many small chains.
        """
        count, m, menus = len(policies), self.m, self.menus
        copies = sp.eye_array(count, format="csr")
        moves, failing, laws = (
            sp.kron(copies, part, format="csr") for part in (self.moves, self.failing, menus.laws)
        )
        targets, copy = menus.targets[policies], np.arange(count)[:, None]
        targets += np.where(targets < m, copy * m, (count - 1) * m + copy * menus.laws.shape[0])
        targets, costs = (np.append(x[:, :m], x[:, m:]) for x in (targets, menus.costs[policies]))
        only = Menus(np.arange(targets.size + 1), targets, costs, laws, {})
        income, start = np.tile(self.income, count), np.tile(self.start / count, count)
        return Process(moves, failing, income, start, only), np.arange(targets.size)
