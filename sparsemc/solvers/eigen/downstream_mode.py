"""The slowest mode of a class, continued over the classes that it leads to, with a proof.

With the decay rate ``m``, each later class ``C`` solves ``x_C (A_C - m) = inflow``, where
``A = -Q``. Over many classes in a row, ``x`` spans more orders of magnitude than a residual can
resolve, or a double can hold. So the classes are solved in turn, without subtraction.

The leak of ``A_C - m`` may be negative. But if ``h > 0`` has ``(A_C - m) h > 0``, then ``C`` decays
faster than ``m``, and ``y = x h`` solves the same equations for the rates ``R_ij h_j / h_i`` and
the positive leak ``((A_C - m) h)_i / h_i`` (Doob's transform). That leak is the only difference,
and a compensated residual encloses it for all ``m`` in an interval. ``y`` rises with the inflow
and falls with the leak, so two eliminations enclose it, each within the bound of ``gth``.

The transformed rates have two roundings each. By the argument in ``gth``, that adds at most 4
roundings for each state of a class, and 2 for its inflow.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from sparsemc.core.classes import Partition, partition
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.rows import Rows
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.eigen.class_decay import selected, sources, within_classes
from sparsemc.solvers.eigen.perron import ProvedMode, law_between
from sparsemc.solvers.linear.goal import Goal, Solution
from sparsemc.solvers.linear.methods import gth
from sparsemc.solvers.linear.system import System

#: The steps, some seconds' worth, that may go into eliminating classes that are not cheap.
_MOST_STEPS = 2e9
#: The bound of ``gth`` is of first order, and holds up to this relative error.
_FIRST_ORDER = 1e-3


def decay_certificate(shifted: SparseRates, request: Request) -> Vector | None:
    """``h`` with ``-Q h`` near ``exit``, if there is a proof that every state of ``Q`` decays."""
    if shifted.exit.min() <= 0:
        return None
    if not shifted.rows.data.size and shifted.leak_low is not None:
        ones = np.ones(shifted.n)
        value, slack = shifted.residual(0 * ones, ones, 0 * ones, forward=False)
        return ones if (-value > slack).all() else None
    found = System(shifted, request, forward=False).solve(shifted.exit, Goal(1e-2, 0.0))
    return found.x if np.isfinite(found.error).all() else None


def continue_mode(
    rates: SparseRates, inside: Mask, mode: ProvedMode, request: Request
) -> Solution | None:
    """The law that continues ``mode`` from the class ``inside``, which leads to all other states.

    Returns ``None`` unless those are proved to decay faster, and can be eliminated.
    """
    source, target = sources(rates.rows), rates.rows.indices
    # The given class is cut into single states of leak 1, which just pass on the mode.
    kept = ~(inside[source] & inside[target])
    rows, source = selected(rates.rows, kept), source[kept]
    classes = partition(SparseRates(rows, rates.exit, rates.leak))
    if classes.steps.sum(where=~gth.cheap(classes)) > _MOST_STEPS:
        return None
    if (transform := _transform(rates, inside, mode, request)) is None:
        return None
    h, least_leak, most_leak = transform
    ratios = h[rows.indices] / h[source]
    rows = rows._replace(data=rows.data * ratios)
    if not all(((v > UNDERFLOW) & (v < 1 / UNDERFLOW)).all() for v in (ratios, rows.data)):
        return None
    coupled = SparseRates(rows, rates.exit)
    least, most = np.zeros((2, rates.n))
    least[inside] = np.maximum(mode.law.x - mode.law.error, 0.0) * (1 - 2 * UNIT_ROUNDOFF)
    most[inside] = (mode.law.x + mode.law.error) * (1 + 2 * UNIT_ROUNDOFF)
    upper = _eliminated(coupled, least_leak, classes, request)
    power = int(upper.solve_scaled(most, 0, forward=True)[1].max()) - 1  # Its greatest is above 1.
    most, _, rise = upper.solve_scaled(most, power, forward=True)
    lower = _eliminated(coupled, most_leak, classes, request)
    least, _, fall = lower.solve_scaled(least, power, forward=True)
    rise, fall = rise + 4 * UNIT_ROUNDOFF, fall + 4 * UNIT_ROUNDOFF  # For forming the bounds below.
    if not max(rise.max(), fall.max()) < _FIRST_ORDER:
        return None
    least = np.maximum((least * (1 - fall) - 2 * SMALLEST) / h - SMALLEST, 0.0)
    return law_between(least, (most * (1 + rise) + 2 * SMALLEST) / h + SMALLEST, "gth")


def solve_in_proportion(
    moves: sp.csr_array, diagonal: Vector, b: Vector, input_error: float, request: Request
) -> Solution | None:
    """``x`` over a common factor, where ``x (diag(diagonal) - moves) = b`` may overflow.

    Each entry of ``diagonal`` may be off by ``input_error``.
    """
    n = b.size
    linked = sp.block_array([[moves, sp.csr_array((n, 1))], [b[None, :], None]], format="csr")
    linked.eliminate_zeros()
    rows = Rows(linked.indptr.astype(np.uint32), linked.indices.astype(np.uint32), linked.data)
    exit, one = np.append(diagonal, b.sum()), np.ones(1)
    rates = SparseRates(rows, exit, exit - linked.sum(axis=1))
    feed = ProvedMode(
        Solution(one, 0 * one, "graph"), 0.0, -input_error, input_error, (-input_error, input_error)
    )
    found = continue_mode(rates, np.arange(n + 1) == n, feed, request)
    return found and Solution(found.x[:n], found.error[:n], found.method)


def _transform(
    rates: SparseRates, inside: Mask, mode: ProvedMode, request: Request
) -> tuple[Vector, Vector, Vector] | None:
    """``h``, and the least and the greatest that the transformed leak can be; 1 on ``inside``."""
    later = rates.restrict(~inside)
    shifted = within_classes(later.rates.assembled()).shifted(mode.rate)
    h = decay_certificate(shifted, request)
    if h is None or not h.min() > UNDERFLOW:
        return None
    zeros = np.zeros(h.size)
    value, slack = shifted.residual(zeros, h, zeros, forward=False)
    below, above = mode.offsets
    leak = -value / h
    error = (slack / h + 4 * UNIT_ROUNDOFF * (np.abs(leak) + abs(below) + abs(above))) * (
        1 + 4 * UNIT_ROUNDOFF
    )
    least, most = leak - above - error, leak - below + error
    if not least.min() > UNDERFLOW:
        return None
    h, least, most = (later.put(values, np.ones(rates.n)) for values in (h, least, most))
    return h, least, most


def _eliminated(
    coupled: SparseRates, leak: Vector, classes: Partition, request: Request
) -> gth.Elimination:
    """Elimination in which ``leak`` is all that a class loses, whatever it passes to later ones."""
    rows = coupled.rows
    inner = selected(rows, classes.label[sources(rows)] == classes.label[rows.indices])
    within = SparseRates(inner, coupled.exit, leak, 0.0)
    return gth.Elimination(
        within, classes, request, coupled=coupled, roundings=4.0 * classes.sizes + 2
    )
