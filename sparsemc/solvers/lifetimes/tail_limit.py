"""How the survival function of a time to absorption decays in the end.

It is ``exp(-rate * t)`` times a power of ``t``, for the least decay rate of the classes that the
start leads to, and the hazard tends to that rate. In discrete time it is ``(1 - rate)**t``, and
a periodic class may keep the hazard oscillating.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Vector
from sparsemc.solvers.eigen.class_decay import ClassDecay, sources, within_classes
from sparsemc.solvers.eigen.perron import enclose_mode
from sparsemc.solvers.linear.goal import Goal

#: The relative accuracy to which a rate is confirmed.
_RTOL = 1e-9
#: Below this, ``1 - rate`` has lost too many digits to stand for the chance of surviving a step.
_LEAST_SURVIVAL = 1e-3


class TailLimit:
    """The slowest classes among those that ``start`` leads to. ``loops`` makes time discrete."""

    def __init__(self, rates: Rates, start: Vector, loops: Vector | None) -> None:
        whole = rates.assembled()
        part = whole.restrict(whole.reachable(start > 0, forward=True))
        self._rates = part.rates.assembled()
        self._loops = None if loops is None else part.take(loops)
        self._decay = ClassDecay(self._rates, Request(), discrete=loops is not None)
        #: An estimate of the least decay rate.
        self.rate = self._decay.rate

    @cached_property
    def periodic(self) -> bool:
        """Whether the cycles of a slowest class have lengths with a common factor."""
        if self._loops is None:
            return False
        classes = self._decay.classes
        chosen = self._decay.slowest & (classes.sizes > 1)
        chosen[classes.label[self._loops > 0]] = False
        if not chosen.any():
            return False
        from scipy.sparse.csgraph import dijkstra

        blocks, roots = within_classes(self._rates), classes.order[classes.starts[:-1]]
        level = dijkstra(blocks.matrix, indices=roots, unweighted=True, min_only=True).astype(int)
        source, periods = sources(blocks.rows), np.zeros(classes.count, int)
        np.gcd.at(periods, classes.label[source], level[source] + 1 - level[blocks.rows.indices])
        return bool((periods[chosen] > 1).any())

    @cached_property
    def geometric(self) -> tuple[float, float] | None:
        """The limits of the hazard and of ``log(sf) / t``, where they exist and are confirmed."""
        classes, slowest, rate = self._decay.classes, self._decay.slowest, self.rate
        cyclic = np.flatnonzero(slowest & (classes.sizes > 1))
        if self.periodic:
            return None
        if cyclic.size:
            own = self._decay.solved(cyclic[0])
            ones, state = np.ones(own.rates.n), int(np.argmax(own.mode.vector))
            goal = Goal(_RTOL, 0.0, (ones,))
            found = enclose_mode(own.rates, ones > 0, state, own.mode.rate, goal, Request())
            if found is None or found.above - found.below > _RTOL * found.rate:
                return None
            rate = found.rate
        if self._loops is None:
            return rate, -rate
        if rate < 1 - _LEAST_SURVIVAL:
            return rate, math.log1p(-rate)
        staying = 0.0 if cyclic.size else float(self._loops.max())
        return (rate, math.log(staying)) if staying else None
