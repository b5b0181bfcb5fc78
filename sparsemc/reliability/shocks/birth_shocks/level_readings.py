"""The mass and the outflow of every level of a long ladder, at any number of times.

A term for each step and level would not fit. But near step ``n`` the Poisson weights of any time
are smooth on the scale ``sqrt(n)``, so over a block of that many steps they are a polynomial but
for rounding. A block's terms are therefore lumped on a few of its steps, by their Lagrange basis.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.errors import ModelError
from sparsemc.kernels.runtime import locks
from sparsemc.numerics import poisson
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.reliability.shocks.ladder import MOST_STEPS, Ladder, WindowWalk

#: So many nodes fit one standard deviation of a bell curve to within rounding of its peak.
_NODES = 16
#: The entries of the table that the kernel writes its readings to.
_TABLE = 2**23

_lock = locks.delaying_fork()  # Shared, so that a model with its readings can be pickled.


class _Block(NamedTuple):
    """A row of ``terms`` for each of ``steps``, on the columns from ``first`` on."""

    steps: Indices
    first: int
    terms: Vector


class LevelReadings:
    """A column for each level's mass, and then one for each level's outflow."""

    def __init__(self, ladder: Ladder, floor: float) -> None:
        self._columns, self._depth = 2 * ladder.levels, -math.log(floor)
        self._ladder, self._floor = ladder, floor
        self._restart()

    def _restart(self) -> None:
        # The walk reads each level into two adjacent columns, so that a window is one stretch.
        places = np.arange(self._columns).reshape(2, -1).T.ravel()
        observables = sp.eye_array(self._columns, format="csr")[places]
        self._walk = WindowWalk(self._ladder, observables, self._floor)
        self._blocks: list[_Block] = []
        self._ends = [0]

    def _extend(self, last: int) -> None:
        table = np.zeros((max(_TABLE // self._columns, 1), self._columns))
        try:
            while self._ends[-1] <= last and self._walk.levels:
                if self._ends[-1] > MOST_STEPS:
                    raise ModelError(
                        "Each level has its own function of age, and the model is too stiff to "
                        "follow them all. Let levels share functions, or ask at an earlier age."
                    )
                self._add_block(table)
        except BaseException:  # The walk may have stopped inside a block.
            self._restart()
            raise

    def _add_block(self, table: Vector) -> None:
        begin, walk = self._ends[-1], self._walk
        size = max(math.isqrt(begin), _NODES)
        nodes, basis = _lagrange(size)
        first, last = 2 * walk.levels.start, min(2 * (walk.levels.stop + size), self._columns)
        memory.require(8 * _NODES * (last - first), "The series", "Let levels share functions.")
        terms = np.zeros((nodes.size, last - first))
        for done in range(0, size, len(table)):
            if walk.levels:
                rows = table[: size - done]
                used = rows[:, first : 2 * (walk.levels.stop + len(rows))]
                walk.take(rows)
                terms[:, : used.shape[1]] += basis[:, done : done + len(rows)] @ used
                used[:] = 0.0
        width = int(np.flatnonzero(terms.any(axis=0)).max(initial=0)) + 1
        self._blocks.append(_Block(begin + nodes, first, terms[:, :width].copy()))
        self._ends.append(begin + size)

    def at(self, times: Vector) -> sp.csr_array:
        """A row for each time. An entry is accurate relative to the mass that is left."""
        means = np.minimum(times * self._walk.rate, 1e300)
        with _lock:
            if (last := poisson.window(means.max(), self._depth)[1]) >= self._ends[-1]:
                self._extend(last)
        rows = [self._row(mean) for mean in means.tolist()]
        columns, values = (np.concatenate(part) for part in zip(*rows, strict=True))
        columns = columns // 2 + columns % 2 * self._ladder.levels
        pointers = np.cumsum([0] + [row[0].size for row in rows])
        return sp.csr_array((values, columns, pointers), shape=(times.size, self._columns))

    def _row(self, mean: float) -> tuple[Indices, Vector]:
        first, last = poisson.window(mean, self._depth)
        ends = self._ends
        blocks = self._blocks[bisect_right(ends, first) - 1 : bisect_right(ends, last)]
        if not blocks:
            return np.empty(0, np.int32), np.empty(0)
        first, last = int(blocks[0].steps[0]), max(last, int(blocks[-1].steps[-1]))
        weights, low = poisson.weights(mean, first, last), blocks[0].first
        row = np.zeros(max(block.first + block.terms.shape[1] for block in blocks) - low)
        for steps, column, terms in blocks:
            row[column - low :][: terms.shape[1]] += weights[steps - first] @ terms
        met = np.flatnonzero(row > 0)
        return (low + met).astype(np.int32), row[met]


def _lagrange(size: int) -> tuple[Indices, Vector]:
    """Whole numbers below ``size`` near the Chebyshev points, and their basis at all of them."""
    order = np.arange(_NODES)
    spread = (1 - np.cos(math.pi * order / (_NODES - 1))) / 2
    nodes = order + np.rint((size - _NODES) * spread).astype(np.int64)
    own = np.eye(_NODES, dtype=bool)[:, :, None]
    gaps = np.where(own, 1, (nodes[:, None] - nodes)[:, :, None])
    return nodes, np.where(own, 1.0, (np.arange(size) - nodes[:, None]) / gaps).prod(axis=1)
