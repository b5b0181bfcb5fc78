"""Check an operator, once, and make of it the ``Rates`` that serve best."""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsemc.core import validation
from sparsemc.core.operators import leaks, splitting
from sparsemc.core.operators.foreign import has_foreign_leaf
from sparsemc.core.operators.foreign_rates import ROUNDINGS, ForeignRates
from sparsemc.core.operators.fusion import passes
from sparsemc.core.operators.nodes import Matrix, Node, is_nonnegative
from sparsemc.core.operators.operator import Operator, as_operator, require_vectors
from sparsemc.core.operators.structured_rates import StructuredRates, with_leak
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: Up to so many entries, assembly takes milliseconds and opens the way to every method.
ALWAYS_ASSEMBLED = 200_000
#: A pass over a vector takes as long as a stored product does with so many entries a state.
ENTRIES_PER_PASS = 1.4
#: Calling a kernel takes as long as its pass over so many states.
_CALL_STATES = 4000
#: The vectors that the chain and the leanest of its questions need.
_LEAST_VECTORS = 6


def as_rates(R: Any) -> tuple[Rates, Vector]:
    """The rates off the diagonal of an operator, and its self-loops."""
    operator = _square(R, "R")
    rates, loops = _split(operator, "R")
    return rates, np.maximum(loops, 0.0, out=loops) if loops.any() else np.zeros(rates.n)


def as_steps(P: Any) -> tuple[Rates, Vector]:
    """The same for an operator whose rows sum to 1, with what they miss by rounding settled."""
    operator = _square(P, "P")
    rates, loops = _split(operator, "P")
    if isinstance(rates, SparseRates):
        parts = validation.stochastic(validation.Split(rates, loops, operator._epsilon), "P", None)
        return parts.rates, parts.diagonal
    validation.require_probabilities(loops, "P", None, "continuous time")
    if isinstance(rates, StructuredRates):
        rates = rates.with_precise_exit()
    miss = rates.exit + loops - 1
    i = int(np.argmax(np.abs(miss)))
    terms = rates.rounding(forward=False) / UNIT_ROUNDOFF
    if not abs(miss[i]) <= validation.sum_tolerance(terms, operator._epsilon):
        raise ModelError(
            f"Row {i} of P sums to {float(1 + miss[i])!r}, and must sum to 1. Correct the factors "
            "or the weights of the terms; rows are source states."
        )
    if isinstance(rates, ForeignRates):
        rates.allow(abs(float(miss[i])))
        return rates, loops
    # As in a matrix, a self-loop takes up the miss if it can, and any other row is scaled.
    taken_up = (2 * np.abs(miss) <= loops) & (np.abs(miss) > 2 * UNIT_ROUNDOFF)
    loops[taken_up], miss[taken_up] = 1 - rates.exit[taken_up], 0.0
    if np.abs(miss).max() <= 4 * UNIT_ROUNDOFF:
        return rates, loops
    factors = 1 / (1 + miss)
    return rates.with_scaled_rows(factors), loops * factors


def as_leaking(T: Any, *, discrete: bool = False, what: str = "T") -> tuple[Rates, Vector]:
    """The rates of a phase-type operator, whose diagonal is its own, and that diagonal.

    ``leak`` is ``-T 1``, or ``1 - T 1`` in discrete time.
    """
    operator = _square(T, what)
    node, epsilon = operator._node, operator._epsilon
    if has_foreign_leaf(node):
        leak = float(discrete) - operator.matvec(np.ones(node.shape[0]))
        size = 1.0 if discrete else np.abs(operator.diagonal())
        leak[np.abs(leak) <= validation.sum_tolerance(ROUNDINGS, epsilon) * size] = 0.0
    else:
        leak = leaks.shortfall(node, epsilon) if discrete else 0.0 - leaks.row_sums(node, epsilon)
    if not leak.min() >= 0:
        i, most = int(np.argmin(leak)), int(discrete)
        fix = "Correct its factors." if discrete else "Include the negative diagonal."
        raise ModelError(
            f"Row {i} of {what} sums to {most - float(leak[i])!r}, and can sum to at most {most}. "
            + fix
        )
    rates, diagonal = _split(operator, what, leak)
    if discrete:
        validation.require_probabilities(diagonal, what, None, "continuous time")
    return rates, diagonal


def _square(given: Any, what: str) -> Operator:
    operator = as_operator(given, what)
    if not operator._node.square:
        raise ModelError(
            f"{what} has shape {operator.shape}. Give a square operator: a row and a column per "
            "state."
        )
    require_vectors(_LEAST_VECTORS, operator.shape[0], "A chain")
    return operator


def _split(
    operator: Operator, what: str, leak: Vector | None = None
) -> tuple[SparseRates | StructuredRates | ForeignRates, Vector]:
    """The rates off the diagonal, stored if that is faster and fits, and the diagonal."""
    node = operator._node
    if has_foreign_leaf(node):
        diagonal = _finite(operator.diagonal(), what)
        return ForeignRates(operator, diagonal, what, leak), diagonal
    if node.count > ALWAYS_ASSEMBLED:
        moves = splitting.off_diagonal(operator._fused)
        if not is_nonnegative(moves):
            # Only the entries themselves can tell whether the negative numbers cancel.
            what_fails = f"{_negative_entry(node, what)} Checking the assembled {what}"
            splitting.require_room(node, what_fails, "Give rates that need no subtraction.")
        elif not _better_stored(moves):
            diagonal = operator.diagonal()
            rates = StructuredRates(moves, node, leak)
            _finite(rates.exit, what)
            return rates, _finite(diagonal, what)
    parts = validation.split(operator.tocsr(), what)
    return with_leak(parts.rates, leak), parts.diagonal


def _better_stored(moves: Node) -> bool:
    sweeps = passes(moves) + 1  # The last one adds the diagonal.
    cost = sweeps * moves.shape[0] + _CALL_STATES * sum(1 for _ in moves.leaves())
    return moves.count < ENTRIES_PER_PASS * cost and splitting.fits_easily(moves)


def _finite(values: Vector, what: str) -> Vector:
    if not np.isfinite(values).all():
        i = int(np.argmax(~np.isfinite(values)))
        raise ModelError(
            f"Row {i} of {what} is not finite. Check its entries, or use a shorter unit of time."
        )
    return values


def _negative_entry(node: Node, what: str) -> str:
    """A sentence on the negative number that is likeliest to be the fault."""
    found = []
    for leaf in node.leaves():
        if isinstance(leaf, Matrix):
            entries = leaf.matrix.tocoo()
            negative = entries.data < 0
            for faults in (negative & (entries.row != entries.col), negative):
                found += [(entries, int(k)) for k in np.flatnonzero(faults)[:1]]
    if not found:
        return f"A factor of {what} has a negative weight."
    entries, k = min(found, key=lambda at: at[0].row[at[1]] == at[0].col[at[1]])
    return (
        f"A factor of {what} of shape {entries.shape} has {entries.data[k]:g} in row "
        f"{entries.row[k]}, column {entries.col[k]}, which makes a negative rate unless it cancels."
    )
