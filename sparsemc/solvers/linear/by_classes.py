"""Approximate solutions of a reducible system, class by class in topological order.

Each large class gets its own ``ApproximateInverse``. The runs of cheap classes between them are
eliminated together, so the loop here is over large classes only.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sparsemc.core.classes import Partition, partition
from sparsemc.core.request import Request
from sparsemc.core.sparse_rates import Rows, SparseRates
from sparsemc.numerics.arrays import Vector
from sparsemc.solvers.linear.inverse import ApproximateInverse
from sparsemc.solvers.linear.methods import gth

#: With this share of the states in one class, sweeps handle the rest at no extra cost. Less will
#: do if the rest has no cycles.
_DOMINANT, _DOMINANT_IF_ALONE = 0.8, 0.4


def invert(
    rates: SparseRates, classes: Partition, request: Request, *, forward: bool
) -> ApproximateInverse | ClassByClass:
    """The approximate inverse that suits these classes."""
    if request.method == "auto" and rates.leak.min() >= 0:
        largest = int(classes.sizes.max(initial=0, where=~gth.cheap(classes)))
        dominant = _DOMINANT_IF_ALONE if largest + classes.count > rates.n else _DOMINANT
        if classes.count > 1 and largest < dominant * rates.n:
            return ClassByClass(rates, classes, request, forward=forward)
    return ApproximateInverse(rates, request, forward=forward)


@dataclass(frozen=True)
class _Segment:
    states: slice
    #: The rates that bring in what is already solved, as rows over all states.
    coupling: sp.csr_array
    solve: Callable[[Vector, Vector], Vector]
    inverse: ApproximateInverse | None


class ClassByClass:
    """Block substitution, with the interface of ``ApproximateInverse``."""

    def __init__(
        self, rates: SparseRates, classes: Partition, request: Request, *, forward: bool
    ) -> None:
        self._order, self._request, self._forward = classes.order, request, forward
        ordered = rates.among(classes.order)
        large = np.flatnonzero(~gth.cheap(classes))
        cuts = np.unique([0, rates.n, *classes.starts[large], *classes.starts[large + 1]])
        alone = set(classes.starts[large].tolist())
        couplings = ordered.oriented(forward=forward).tocsr()
        self._segments = [
            self._segment(ordered, couplings, slice(first, last), first in alone)
            for first, last in itertools.pairwise(cuts.tolist())
        ]
        if forward:
            self._segments.reverse()

    def _segment(
        self, ordered: SparseRates, couplings: sp.csr_array, states: slice, large: bool
    ) -> _Segment:
        rows = ordered.matrix[states]
        inside = rows[:, states]
        leak = ordered.leak[states] + rows[:, : states.start].sum(axis=1)
        arrays = inside.indptr.astype(np.uint32), inside.indices.astype(np.uint32), inside.data
        rates = SparseRates(Rows(*arrays), ordered.exit[states], leak)
        if large:
            inverse = ApproximateInverse(rates, self._request, forward=self._forward)
            return _Segment(states, couplings[states], inverse.solve, inverse)
        factors = gth.Elimination(rates, partition(rates), self._request)

        def solve(b: Vector, allowed: Vector) -> Vector:
            return factors.approximate(b, forward=self._forward)

        return _Segment(states, couplings[states], solve, None)

    @property
    def method(self) -> str:
        """The method that serves the most states."""
        served: Counter[str] = Counter()
        for segment in self._segments:
            name = segment.inverse.method if segment.inverse else "gth"
            served[name] += segment.states.stop - segment.states.start
        return served.most_common(1)[0][0]

    def escalate(self) -> bool:
        moved = [segment.inverse.escalate() for segment in self._segments if segment.inverse]
        return any(moved)

    def solve(self, b: Vector, allowed: Vector | float) -> Vector:
        b, allowed = b[self._order], np.broadcast_to(allowed, b.shape)[self._order]
        x = np.zeros(b.size)
        with np.errstate(all="ignore"):
            for segment in self._segments:
                # The segment's own part of x is still 0, so its whole rows can be applied.
                given = b[segment.states] + segment.coupling @ x
                x[segment.states] = segment.solve(given, allowed[segment.states])
        b[self._order] = x
        return b if np.isfinite(b).all() else np.zeros(b.size)
