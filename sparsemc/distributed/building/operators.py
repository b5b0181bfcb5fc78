"""Share out a rate operator: matrix-free if it is a sum of Kronecker products, or else by rows."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from sparsemc.core import memory, validation
from sparsemc.core.operators import Operator, splitting
from sparsemc.core.operators.components import Components
from sparsemc.core.operators.foreign import has_foreign_leaf
from sparsemc.core.operators.operator import as_operator
from sparsemc.distributed import faults, slices
from sparsemc.distributed.building import storing
from sparsemc.distributed.rates.kronecker_rates import KroneckerRates, leading_axes
from sparsemc.distributed.rates.shared_rates import SharedRates
from sparsemc.distributed.world import Shares, world
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: The bytes of a state in the chain and the leanest of its questions.
_LEAST_BYTES = 48


def share_operator(given: Any, discrete: bool, *, needs_loops: bool) -> tuple[SharedRates, Vector]:
    """The rates and the self-loops. A matrix-free CTMC's are 0 unless it ``needs_loops``."""
    operator = as_operator(given, "R")
    node, n = operator._node, operator.shape[0]
    if not node.square:
        raise ModelError(f"R has shape {operator.shape}. Give a row and a column per state.")
    if has_foreign_leaf(node):
        raise ModelError(
            "R holds another tool's operator, whose product needs a whole vector in one process. "
            "Give its rows to from_rows instead."
        )
    with faults.alone():
        size = min(_LEAST_BYTES * n // world().size, 10**300)
        memory.require(size, f"A rank's share of {n:,} states", "Use more machines.")
    components = Components(node)
    if (axes := leading_axes(components.sizes)) is None:
        return storing.store(
            Shares.even(n), partial(slices.rows_of, node), discrete, operator._epsilon
        )
    rates = KroneckerRates(components, axes)
    own = rates.shares.own
    with faults.alone():
        if (infinite := ~np.isfinite(rates.exit)).any():
            raise ModelError(
                f"Row {own[np.argmax(infinite)]} of R is not finite. Check its entries, or use a "
                "shorter unit of time."
            )
        loops = _diagonal(operator, own) if discrete or needs_loops else np.zeros(rates.n)
    if discrete:
        _settle(rates, loops, operator._epsilon)
    return rates, np.maximum(loops, 0.0) if needs_loops else loops


def _diagonal(operator: Operator, states: range) -> Vector:
    node = splitting.diagonal(operator._fused)
    return np.concatenate(
        [slices.rows_of(node, rows).sum(axis=1) for rows in slices.batches(states)]
    )


def _settle(rates: KroneckerRates, loops: Vector, epsilon: float) -> None:
    """Check a DTMC's rows. As in a matrix, a self-loop takes up what its row misses, if it can."""
    rates.exit = rates.summed_exit().sum(axis=0)
    miss, own = rates.exit + loops - 1, rates.shares.own
    with faults.alone():
        if loops[i := int(np.argmin(loops))] < 0:
            raise ModelError(
                f"Row {own[i]} of R has {loops[i]:g} in column {own[i]}. Probabilities cannot be "
                "negative; if this is a generator, use continuous time."
            )
        allowed = validation.sum_tolerance(rates.rounding(forward=False) / UNIT_ROUNDOFF, epsilon)
        if not abs(miss[i := int(np.argmax(np.abs(miss)))]) <= allowed:
            raise ModelError(
                f"Row {own[i]} of R sums to {float(1 + miss[i])!r}, and must sum to 1. Correct the "
                "factors or the weights of the terms; rows are source states."
            )
    taken_up = 2 * np.abs(miss) <= loops
    loops[taken_up], miss[taken_up] = 1 - rates.exit[taken_up], 0.0
    rates.allow(rates.largest(float(np.abs(miss).max())))
