"""A quick look for a state that the chain keeps returning to. It steers solvers, never a bound."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sparsemc.core.rates import Rates, SparseRates
from sparsemc.kernels.graphs import graph
from sparsemc.numerics.arrays import Mask, Vector

_MOST_JUMPS = 50_000
_PRODUCTS = 24
#: A chain leaks slowly if less than this share of its jumps leave.
_SLOW = 1e-5
#: A path that meets a state this often has settled around it.
_RETURNS = 10


class Sighting(NamedTuple):
    #: A mask of one state that is visited often.
    likely: Mask
    #: Whether the chain returns there very many times before it leaks.
    lingers: bool
    #: How often each state was visited, in any unit.
    visits: Vector


def scout(rates: Rates, start: Vector | None = None) -> Sighting:
    """Follow the chain for a while from the weights ``start``, or from a slow state."""
    first = rates.single(-rates.exit if start is None else start)
    if isinstance(rates, SparseRates):
        visits = np.zeros(rates.n)
        draws = np.random.default_rng(0).random(min(_MOST_JUMPS, 20 * rates.n))
        wander = graph.wander.sized(max(draws.size * rates.work / rates.n, 16 * rates.work))
        leaked = wander(*rates.rows, rates.exit, int(np.argmax(first)), draws, visits)
        return Sighting(rates.single(visits), not leaked and visits.max() >= _RETURNS, visits)
    # Half-steps of the jump chain, which settle even if it is periodic.
    visits, moved = first.astype(float), np.empty(rates.n)
    for _ in range(_PRODUCTS):
        rates.combine(visits / rates.exit, 1.0, None, moved, forward=True)
        visits += moved
    leaving = rates.total((visits * rates.leak / rates.exit).sum())
    return Sighting(rates.single(visits), leaving < _SLOW * rates.total(visits.sum()), visits)
