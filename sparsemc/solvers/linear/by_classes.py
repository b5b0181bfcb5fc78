"""Approximate solutions of a reducible system, class by class in topological order.

Each large class gets its own ``ApproximateInverse``. The runs of cheap classes between them are
eliminated together, so the loop here is over large classes only.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Sequence

import numpy as np

from sparsemc.core.classes import partition
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import Request
from sparsemc.core.rows import Rows
from sparsemc.numerics.arrays import Vector
from sparsemc.solvers.linear.inverse import ApproximateInverse
from sparsemc.solvers.linear.methods import gth
from sparsemc.solvers.linear.plan import Block

_Solver = ApproximateInverse | gth.Elimination


class ClassByClass:
    """Block substitution, with the interface of ``ApproximateInverse``.

    ``solvers`` are those of its segments, where they are made already.
    """

    def __init__(
        self,
        rates: SparseRates,
        request: Request,
        *,
        forward: bool,
        solvers: Sequence[_Solver] = (),
    ) -> None:
        classes = partition(rates)
        self._rates, self._request, self._forward = rates, request, forward
        self._order, ordered = classes.order, rates.among(classes.order)
        large = np.flatnonzero(~gth.cheap(classes))
        cuts = np.unique([0, rates.n, *classes.starts[large], *classes.starts[large + 1]])
        alone = set(classes.starts[large].tolist())
        segments = list(itertools.starmap(slice, itertools.pairwise(cuts.tolist())))
        self._solvers = solvers or [self._solver(ordered, s, s.start in alone) for s in segments]
        # The rates that bring in what is already solved, as rows over all states.
        couplings = ordered.oriented(forward=forward).tocsr()
        self._steps = [(s, couplings[s], by) for s, by in zip(segments, self._solvers, strict=True)]
        if forward:
            self._steps.reverse()

    def _solver(self, ordered: SparseRates, states: slice, large: bool) -> _Solver:
        rows = ordered.matrix[states]
        inside = rows[:, states]
        leak = ordered.leak[states] + rows[:, : states.start].sum(axis=1)
        arrays = inside.indptr.astype(np.uint32), inside.indices.astype(np.uint32), inside.data
        rates = SparseRates(Rows(*arrays), ordered.exit[states], leak)
        rates.whole_work = ordered.whole_work
        if large:
            return ApproximateInverse(Block(rates, self._request, self._forward))
        return gth.Elimination(rates, partition(rates), self._request)

    def transposed(self) -> ClassByClass:
        solvers = [s if isinstance(s, gth.Elimination) else s.transposed() for s in self._solvers]
        return ClassByClass(self._rates, self._request, forward=not self._forward, solvers=solvers)

    @property
    def method(self) -> str:
        """The method that serves the most states."""
        served: Counter[str] = Counter()
        for states, _, solver in self._steps:
            name = "gth" if isinstance(solver, gth.Elimination) else solver.method
            served[name] += states.stop - states.start
        return served.most_common(1)[0][0]

    def escalate(self) -> bool:
        moved = [s.escalate() for s in self._solvers if isinstance(s, ApproximateInverse)]
        return any(moved)

    def solve(self, b: Vector, allowed: Vector | float) -> Vector:
        b, allowed = b[self._order], np.broadcast_to(allowed, b.shape)[self._order]
        x = np.zeros(b.size)
        with np.errstate(all="ignore"):
            for states, coupling, solver in self._steps:
                # The segment's own part of x is still 0, so its whole rows can be applied.
                given = b[states] + coupling @ x
                if isinstance(solver, gth.Elimination):
                    x[states] = solver.approximate(given, forward=self._forward)
                else:
                    x[states] = solver.solve(given, allowed[states])
        b[self._order] = x
        return b if np.isfinite(b).all() else np.zeros(b.size)
