"""Multilevel aggregation, a preconditioner for chains with slow modes.

Sweeps remove the error that varies between neighbours. What is left is nearly constant across
strong transitions, so it is solved on a chain of merged states, and so on down to one that is
factored. States are merged in pairs, twice a level, along the strongest flows. A merged state
leaves at the mean rate of its members, weighted by an estimate of the time spent in each; this
needs no subtraction, and makes the coarse matrix dominant by rows and by columns alike.

References
----------
Notay (2012), Aggregation-based algebraic multigrid for convection-diffusion equations, SIAM J.
Sci. Comput. 34(4). Horton and Leutenegger (1994), A multi-level solution algorithm for
steady-state Markov chains, SIGMETRICS.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from sparsemc.core.rates import SparseRates
from sparsemc.core.rows import Rows
from sparsemc.kernels.graphs import graph
from sparsemc.kernels.linear import merging
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.solvers.linear.methods.gauss_seidel import GaussSeidel
from sparsemc.solvers.linear.methods.lu import factor_lu

#: A chain this small is factored: even a dense factor costs less than a sweep of a large one.
_COARSEST = 400
#: A level is visited twice (a W-cycle) once the work has shrunk to this share, so that the cost
#: of a cycle stays a geometric series.
_SECOND_VISIT = 0.36
#: Merging stops when it keeps more than this share of the states.
_STUCK = 0.8
_ONES = np.empty(0)


@dataclass(frozen=True)
class _Level:
    smoother: GaussSeidel
    label: Indices
    weight: Vector
    coarse: SparseRates
    twice: bool


class Multilevel:
    """One cycle as a linear map near the inverse of ``-Q``."""

    def __init__(self, rates: SparseRates, smoother: GaussSeidel, *, forward: bool) -> None:
        self._forward = forward
        self._levels: list[_Level] = []
        doubled_at = rates.work
        while rates.n > _COARSEST:
            weight = _time_spent(rates, smoother if forward else GaussSeidel(rates, forward=True))
            first, bond, halved = _merged(rates, weight, np.zeros(rates.n))
            second, _, coarse = _merged(halved, np.ones(halved.n), bond)
            if coarse.n > _STUCK * rates.n:
                break
            twice = coarse.work <= _SECOND_VISIT * doubled_at and coarse.n > _COARSEST
            doubled_at = coarse.work if twice else doubled_at
            self._levels.append(_Level(smoother, second[first], weight, coarse, twice))
            rates, smoother = coarse, GaussSeidel(coarse, forward=forward)
        exact = factor_lu(rates, None, forward=forward) if rates.n <= _COARSEST else None
        self._coarsest = exact or smoother

    def __call__(self, b: Vector, depth: int = 0) -> Vector:
        if depth == len(self._levels):
            return self._coarsest(b)
        level = self._levels[depth]
        smoother = level.smoother
        down, up = (_ONES, level.weight) if self._forward else (level.weight, _ONES)
        x, left = smoother.descend(b), smoother.scratch
        smoother.lower.multiply(x, left)  # b - (D - L - U) x, as (D - U) x = b.
        coarse_b = np.zeros(level.coarse.n)
        merging.gather(level.label, down, left, coarse_b)
        coarse_x = self(coarse_b, depth + 1)
        if level.twice:
            rows = level.coarse.oriented(forward=self._forward)
            coarse_b += rows.combined(coarse_x, 1.0, -level.coarse.exit)
            coarse_x += self(coarse_b, depth + 1)
        merging.spread(level.label, up, coarse_x, left)
        # The rising sweep from x + c solves (D - L) y = b + U (x + c) = D x + U c.
        smoother.upper.multiply(left, x, weights=smoother.inverse)
        smoother.ascend(x)
        return x


def _time_spent(rates: SparseRates, forward: GaussSeidel) -> Vector:
    """Two sweeps towards the time spent in each state by mass that starts everywhere."""
    time = forward(rates.exit)
    time += forward(rates.exit + rates.columns.combined(time, 1.0, -rates.exit))
    return np.maximum(time, 1.0)


def _merged(
    rates: SparseRates, weight: Vector, bond: Vector
) -> tuple[Indices, Vector, SparseRates]:
    """The group of each state, the bond of each group, and the flows between the groups."""
    signed, new_bond = np.full(rates.n, -1, np.int32), np.zeros(rates.n)
    count = merging.pair(*rates.rows, *rates.columns, weight, bond, signed, new_bond)
    label = signed.view(np.uint32)
    starts, order = np.zeros(count + 2, np.uint32), np.empty(rates.n, np.uint32)
    graph.group(label, starts, order)
    indptr, sums = np.zeros(count + 1, np.uint32), np.empty(count)
    indices, data = np.empty_like(rates.rows.indices), np.empty_like(rates.rows.data)
    place = np.full(count, -1, np.int32)
    merging.merge(
        *rates.rows, weight, label, order, starts[:-1], place, indptr, indices, data, sums
    )
    leak = np.zeros(count)
    merging.gather(label, weight, rates.leak, leak)
    rows = Rows(indptr, indices[: indptr[-1]], data[: indptr[-1]])
    return label, new_bond[:count], SparseRates(rows, sums + leak, leak)
