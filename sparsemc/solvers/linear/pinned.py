"""An irreducible chain without one likely state, which makes its singular equations regular."""

from __future__ import annotations

import numpy as np

from sparsemc.core.classes import as_one_class
from sparsemc.core.rates import Part, Rates
from sparsemc.core.request import Request
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.solvers.linear.inverse import ApproximateInverse
from sparsemc.solvers.linear.methods import gth
from sparsemc.solvers.linear.methods.gauss_seidel import by_distance
from sparsemc.solvers.linear.recurrent_state import scout


def _is_cheap(rates: SparseRates) -> bool:
    return bool(gth.cheap(as_one_class(rates)).all())


def rough_visits(rates: Rates, request: Request) -> Vector:
    """How often the chain visits each state in the long run: a guess, unless the truth is cheap."""
    if isinstance(rates, SparseRates) and _is_cheap(rates):
        return gth.Elimination(rates, as_one_class(rates), request).laws()[0] * rates.exit
    return scout(rates).visits


class Pinned:
    """The other states as ``rest``, the rates from ``state`` to them, and their inverse."""

    def __init__(self, rates: Rates, state: Mask, request: Request, *, forward: bool) -> None:
        self.state = state
        ordered = isinstance(rates, SparseRates) and not _is_cheap(rates)
        if ordered:
            stored = rates.assembled()
            order = by_distance(stored, state, forward=forward)
            self.rest = Part(stored.among(order[1:]), ~state, order[1:])
            self.border = self.rest.rates.assembled().as_cut(forward=False).row(order[0])
        else:
            self.rest = rates.restrict(~state)
            self.border = self.rest.take(rates.flow(state.astype(np.float64), forward=True))
        self.inverse = ApproximateInverse(
            self.rest.rates, request, forward=forward, ordered=ordered
        )
