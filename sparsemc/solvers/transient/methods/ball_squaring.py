"""Scaling and squaring in ball arithmetic, for small chains over any horizon.

``exp(Q h)`` for a short ``h`` is a Taylor series in the nonnegative ``(Q + q I) h``; a DTMC starts
from ``P``. It is squared again and again, and each time takes the powers that its binary digits
name. A total is one more absorbing column, which the reward flows into.

Each squaring doubles the error so far, which is how plain squaring loses a slow leak beside fast
rates. So the early ones are done in about 30 digits, and every matrix carries an entrywise bound
on its error (see ``ball_arithmetic``). That reaches ``q t`` of about 1e20.

Cutting the series after ``m`` terms drops the paths with more than ``m`` jumps in one interval.
Given ``N`` jumps up to ``t``, these are a share of at most ``N (N h / t)**m / (m + 1)!`` of all, so
the truncation is relative in every entry too. The cost is ``O(n**3 log(q t))``.

Underflow is an absolute error in each product, of some ``n**2`` least doubles in a row. Squaring
doubles that too, so it grows with the number of intervals.

References
----------
Xue and Ye (2013), Computing exponentials of essentially non-negative matrices entrywise to high
relative accuracy, Math. Comp. 82(283).
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.errors import ModelError
from sparsemc.numerics import poisson
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.transient.compiled_stepping import step_seconds
from sparsemc.solvers.transient.methods.ball_arithmetic import BallArray, product_rounding
from sparsemc.solvers.transient.problem import Evolution, TransientProblem
from sparsemc.solvers.transient.weights import DEEPEST, uniformization_rate

NAME = "squaring"
#: A dozen dense matrices of this order take a gigabyte.
MOST_STATES = 3000
#: Beyond this ``q t``, doubling has used up all the digits.
MOST_JUMPS = 1e27
#: ``N h / t`` is at most this, which makes a dozen Taylor terms enough.
_CROWDING = 1 / 16
#: A time far below the last is summed as a series, if ``exp(-q t)`` is well above underflow.
_FAR_BELOW, _SERIES_JUMPS = 2.0**-10, 512.0
#: A self-loop below this is too small to take up the rounding of its row's sum.
_LEAST_LOOP = 2.0**-30
#: The products behind one interval or one series: six to a fine one, and some dozens of those.
_PRODUCTS = 2.0**10
#: What each time takes at the peak: vectors, and doubles for the weights of its series.
_VECTORS, _SERIES_DOUBLES = 7, 400


def solve(problem: TransientProblem, request: Request) -> Evolution:
    if problem.n_states > MOST_STATES:
        raise ModelError(
            f"squaring is a dense method for up to {MOST_STATES:,} states, and this question "
            f'has {problem.n_states:,}. Use method="auto".'
        )
    if problem.jumps > MOST_JUMPS and not problem.discrete:
        return problem.unsolved(NAME)
    what = f"squaring at {problem.clock.size:,} times"
    memory.require(_bytes(problem), what, 'Ask for fewer times, or use method="auto".')
    request.charge(_seconds(problem, request) / step_seconds(problem))
    tolerance = _tolerance(problem, request)
    inflows, first, readers = _augmented(problem)
    if problem.discrete:
        counts, cut = [int(t) for t in problem.times], np.zeros(problem.clock.size)
        power = _one_step(problem, inflows)
        rows = BallArray.exact(np.tile(first, (len(counts), 1)))
    else:
        counts, cut, power, rows = _short_step(problem, inflows, first, tolerance)
    digits = counts[-1].bit_length()
    for digit in range(digits):
        if not power.radius.max() < 1:
            return problem.unsolved(NAME)
        taking = [row for row, count in enumerate(counts) if count >> digit & 1]
        rows[taking] = rows[taking].times(power.T if problem.start is None else power)
        if digit + 1 < digits:
            power = power.times(power, finely=_finely(power, digits - digit, tolerance))
        request.count(iterations=1, products=1)
        request.report((digit + 1) / digits)
    radius = rows.radius + 2 * cut[:, np.newaxis] * (rows.high + rows.radius)
    return _read(problem, rows.high, radius, readers, _underflow(problem, counts, len(first)))


def forecast_seconds(problem: TransientProblem, request: Request) -> float:
    """The time that ``solve`` takes, or infinity where it is no choice."""
    small = isinstance(problem.rates, SparseRates) and problem.rates.n <= MOST_STATES
    fits = small and (problem.discrete or problem.jumps <= MOST_JUMPS)
    return _seconds(problem, request) if fits and memory.fits(_bytes(problem)) else math.inf


def _seconds(problem: TransientProblem, request: Request) -> float:
    n, digits = problem.rates.n, math.log2(max(problem.jumps, 1e3))
    plain = min(math.log2(_tolerance(problem, request) / product_rounding(n)), digits)
    products = 8 * (digits - plain + (0 if problem.discrete else 14)) + 3 * max(plain, 0.0)
    return 3e-3 + products * (2e-5 + 6e-9 * n**2 + 3e-11 * (n + problem.clock.size / 8) * n**2)


def _bytes(problem: TransientProblem) -> int:
    """The memory for all times: copies of a vector each, and in continuous time a series."""
    each = _VECTORS * problem.rates.n + (0 if problem.discrete else _SERIES_DOUBLES)
    return 8 * problem.clock.size * each


def _tolerance(problem: TransientProblem, request: Request) -> float:
    """The relative error to aim at, in each of the method's three parts."""
    return min(max(problem.relative_tolerance(request), UNIT_ROUNDOFF), 1e-3) / 4


def _finely(power: BallArray, doublings: int, tolerance: float) -> bool:
    """Whether a plain product's rounding would grow past ``tolerance``."""
    return doublings + math.log2(product_rounding(len(power.high))) > math.log2(tolerance)


def _augmented(problem: TransientProblem) -> tuple[Any, Vector, Any]:
    """The rates into the absorbing columns, the vector to evolve, and the vectors that read it.

    Each total has a column for its gains and one for its losses, scaled to stay below 1.
    """
    n, totals = problem.rates.n, np.flatnonzero(problem.totals)
    inflows = np.zeros((n, 2 * totals.size))
    readers = np.zeros((n + 2 * totals.size, len(problem.rewards)))
    for j in np.flatnonzero(~problem.totals):
        readers[:n, j] = problem.rewards[j].vector
    for k, j in enumerate(totals):
        power = min(math.frexp(problem.gains[-1, j])[1], 1023)
        scaled = np.ldexp(problem.rewards[j].vector, -power)
        inflows[:, 2 * k : 2 * k + 2] = np.maximum(np.outer(scaled, [1, -1]), 0.0)
        readers[n + 2 * k : n + 2 * k + 2, j] = 2.0**power, -(2.0**power)
    if problem.start is None:
        return inflows, np.maximum(readers[:, 0], 0.0), readers
    return inflows, np.concatenate([problem.start, np.zeros(2 * totals.size)]), readers


def _shifted(problem: TransientProblem, inflows: Any, shift: float) -> BallArray:
    """``Q + shift * I`` with its absorbing columns. The diagonal comes from the exact row sums."""
    rates = problem.rates.assembled()
    n, (indptr, _, data) = rates.n, rates.rows
    matrix = BallArray.exact(shift * np.eye(n + inflows.shape[1]))
    matrix.high[:n] = np.hstack([rates.matrix.toarray(), inflows])
    for i in range(n):
        terms = [shift, -rates.leak[i], *(-data[indptr[i] : indptr[i + 1]])]
        matrix.high[i, i] = high = math.fsum(terms)
        matrix.low[i, i] = low = math.fsum([*terms, -high])
        matrix.radius[i, i] = rates.exit_rounding * rates.leak[i] + UNIT_ROUNDOFF * abs(low)
    return matrix


def _one_step(problem: TransientProblem, inflows: Any) -> BallArray:
    """``P``. A row without a self-loop to speak of is scaled, so that it sums to 1 exactly."""
    assert problem.loops is not None
    step, n = _shifted(problem, inflows, 1.0), problem.rates.n
    i = np.flatnonzero(problem.loops < _LEAST_LOOP)
    miss = ((step.high[i, i] - problem.loops[i]) + step.low[i, i])[:, np.newaxis]
    slack = (step.radius[i, i] * (problem.rates.leak[i] > 0))[:, np.newaxis]
    slack += 4 * UNIT_ROUNDOFF**2 * (miss != 0)
    step.high[i, i] = problem.loops[i]
    step.low[i, :n] = step.high[i, :n] * miss
    step.radius[i, :n] = step.high[i, :n] * (2 * miss**2 + 4 * UNIT_ROUNDOFF * abs(miss) + slack)
    return step


def _short_step(
    problem: TransientProblem, inflows: Any, first: Vector, tolerance: float
) -> tuple[list[int], Vector, BallArray, BallArray]:
    """Cut each time into steps ``h`` and a rest.

    Returns the numbers of steps, the share that truncation drops at each time, ``exp(Q h)``,
    and ``first`` after each rest.
    """
    times, rate = problem.clock, 2.0 ** math.frexp(uniformization_rate(problem))[1]
    stepped = (times > _FAR_BELOW * times[-1]) | (rate * times > _SERIES_JUMPS)
    jumps = rate * times + poisson.deviation(rate * times, DEEPEST)
    h = 2.0 ** (math.frexp(_CROWDING * (times / jumps)[stepped].min())[1] - 1)
    counts = np.where(stepped, np.floor(times / h), 0.0)
    order, cut = 0, np.where(stepped, jumps, 0.0)
    while cut.max() > tolerance / 2:
        order += 1
        cut *= np.minimum(jumps * h / times, 1.0) / (order + 1)
    shifted = _shifted(problem, inflows, rate)
    finely = _finely(shifted, int(counts[-1]).bit_length() + 1, tolerance)
    power = _taylor(shifted.scaled(h), rate * h, order, finely)
    step = shifted.scaled(1 / rate)
    rows = _series(first, step.T if problem.start is None else step, rate * (times - counts * h))
    return [int(count) for count in counts], cut, power, rows


def _taylor(matrix: BallArray, shift: float, order: int, finely: bool) -> BallArray:
    """``exp(-shift) * sum(matrix**j / j! for j <= order)``, by Horner's rule."""
    decay = sum(((-Fraction(shift)) ** j / math.factorial(j) for j in range(24)), Fraction(0))
    total = BallArray.exact(np.zeros_like(matrix.high))
    for j in range(order, -1, -1):
        total = matrix.times(total, finely=finely) if j < order else total
        total.add_to_diagonal(decay / math.factorial(j))
    return total


def _series(first: Vector, step: BallArray, means: Vector) -> BallArray:
    """``sum(Poisson(j; mean) first step**j)`` for each mean, with tails that underflow."""
    terms = math.ceil(means.max() + poisson.deviation(means.max(), DEEPEST)) if means.any() else 0
    iterates = BallArray.exact(np.tile(first, (terms + 1, 1)))
    for j in range(terms):
        iterates[j + 1] = iterates[j].times(step)
    weights = BallArray.exact(poisson.first_weights(means, terms))
    weights.radius[:] = poisson.first_weights_rounding(terms) * weights.high
    return weights.times(iterates)


def _underflow(problem: TransientProblem, counts: list[int], order: int) -> Vector:
    """At each time, the share of the mass that underflow can misplace.

    Where less than one jump is expected, a step of a series adds more than 1 to a total's column.
    """
    steps = np.array(counts, np.float64) + 1
    if problem.totals.any() and not problem.discrete:
        steps += max(1 / (uniformization_rate(problem) * float(problem.clock[-1])), 1.0)
    return SMALLEST * _PRODUCTS * order**2 * steps


def _read(
    problem: TransientProblem, rows: Any, radius: Any, readers: Any, lost: Vector
) -> Evolution:
    n = problem.rates.n
    if not problem.rewards:
        entrywise = (radius / np.maximum(rows, UNDERFLOW)).max(axis=1)
        error = 1.01 * radius.sum(axis=1) + problem.underflow(lost)
        return Evolution(rows, error, rows.sum(axis=1), NAME, True, entrywise, float(lost[-1]))
    # The rates into a total's column are divided by its reader, which may underflow too.
    tops = np.maximum(np.abs(readers).max(axis=0), 1.0)
    least = [np.abs(r.vector).min(initial=np.inf, where=r.vector != 0) for r in problem.rewards]
    inexact = problem.totals & (least < tops * np.finfo(float).tiny)
    shares = lost[:, np.newaxis] + np.outer(SMALLEST * n * problem.clock, inexact)
    underflow = max(problem.mass, 1.0) * shares * tops
    if problem.start is None:
        return problem.found(rows[:, :n], radius[:, :n] + underflow, NAME)
    error = 1.01 * (radius + product_rounding(len(readers)) * rows) @ np.abs(readers)
    return problem.found(rows @ readers, error + underflow, NAME)
