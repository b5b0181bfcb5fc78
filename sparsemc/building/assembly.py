"""The last step of a builder: check the rows that it found."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from sparsemc.core import validation
from sparsemc.core.rates import SparseRates
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF


def settled_rows(
    rates: SparseRates, loops: Vector, discrete: bool, describe: Callable[[int], str]
) -> tuple[SparseRates, Vector]:
    """Check the sum of each row. In discrete time, a state without jumps gets a self-loop.

    ``describe`` names a state for a message. The arrays may be changed.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        totals = rates.exit + loops
    if not np.isfinite(totals).all():
        raise ModelError(
            f"The jumps from the state {describe(int(np.argmax(~np.isfinite(totals))))} sum past "
            "the largest double. Use a shorter unit of time."
        )
    if not discrete:
        return rates, loops
    loops[totals == 0] = 1.0
    parts = validation.Split(rates, loops, 2 * UNIT_ROUNDOFF)
    bad = (np.abs(totals - 1) > parts.tolerance(np.diff(rates.rows.indptr))) & (totals != 0)
    if bad.any():
        i = int(np.argmax(bad))
        raise ModelError(
            f"The probabilities in the state {describe(i)} sum to {float(totals[i])!r}. Make "
            "them sum to 1; a transition that changes nothing can take up the rest."
        )
    parts = validation.stochastic(parts, "P", None)
    return parts.rates, parts.diagonal
