"""An irreducible chain without one likely state, which makes its singular equations regular."""

from __future__ import annotations

import numpy as np

from sparsemc.core.classes import as_one_class
from sparsemc.core.rates import Part, Rates, SparseRates
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.solvers.linear.inverse import ApproximateInverse
from sparsemc.solvers.linear.methods import gth
from sparsemc.solvers.linear.methods.gauss_seidel import by_distance
from sparsemc.solvers.linear.plan import Block
from sparsemc.solvers.linear.recurrent_state import scout


def rough_visits(rates: Rates, request: Request) -> Vector:
    """How often the chain visits each state in the long run: a guess, unless the truth is cheap."""
    if isinstance(rates, SparseRates) and gth.is_cheap(rates):
        return gth.Elimination(rates, as_one_class(rates), request).laws()[0] * rates.exit
    return scout(rates).visits


class Pinned:
    """The other states as ``rest``, the rates from ``state`` to them, and their inverse."""

    def __init__(self, rates: Rates, state: Mask, request: Request, *, forward: bool) -> None:
        self.state = state
        if ordered := isinstance(rates, SparseRates) and not gth.is_cheap(rates):
            stored = rates.assembled()
            order = by_distance(stored, state, forward=forward)
            self.rest = Part(stored.among(order[1:]), ~state, order[1:])
            out = stored.matrix[[order[0]]].toarray()[0]  # One row does not earn a product.
        else:
            self.rest = rates.restrict(~state)
            out = rates.flow(state.astype(np.float64), forward=True)
        self.border = self.rest.take(out)
        self.inverse = ApproximateInverse(Block(self.rest.rates, request, forward, ordered))
