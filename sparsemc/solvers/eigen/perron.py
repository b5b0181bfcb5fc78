"""The slowest decaying mode of a leaking class: ``x Q = -rate * x`` with ``x > 0``.

Shifted inverse iteration estimates it. The proof fixes ``x_s = 1`` at a likely state, so that the
other states solve ``x (-Q' - m) = r`` for ``m = rate``, where ``r`` holds the rates out of ``s``.
That solution ``x(m)`` rises with ``m``, and the equation of ``s`` itself,

    f(m) = exit_s - m - x(m) q = leak_s + x(m) leak - m (1 + sum x(m)),

falls through 0 at the rate (``q`` holds the rates into ``s``). So two proved solves with
``f(low) > 0 > f(high)`` enclose both the rate and each entry of the mode.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from sparsemc.core.classes import partition
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.balance import solve_balance
from sparsemc.solvers.linear.goal import SAFE, Goal, Solution
from sparsemc.solvers.linear.inverse import ApproximateInverse
from sparsemc.solvers.linear.methods import gth
from sparsemc.solvers.linear.plan import Block
from sparsemc.solvers.linear.system import System

_MOST_ITERATIONS = 400
#: The iteration has settled when the 1-norm of its change is below this.
_SETTLED = 1e-13
#: It also ends if the change stops falling below this, as the rounding of the shift then rules.
_NOISY = 1e-6
#: The shift moves on when an iteration shrinks the change by less than this factor ...
_BRISK = 0.1
#: ... by this share of its distance to the estimated rate, but no nearer than ``_NEAREST``.
_ADVANCE, _NEAREST = 0.8, 1e-9
#: The first half-width of the enclosure of the rate, over the tolerance; and the least one.
_FIRST_WIDTH, _LEAST_WIDTH = 1e-4, 64 * UNIT_ROUNDOFF
_MOST_BRACKETS = 6
#: A rate below this is enclosed between 0 and this.
_NEGLIGIBLE = 1e-280
_MOST_TERMS = 2000


@dataclass(frozen=True)
class Mode:
    """An estimate: the vector sums to 1, and ``change`` is its last move in the 1-norm."""

    rate: float
    vector: Vector
    change: float
    method: str


def estimate_mode(rates: SparseRates, request: Request, *, forward: bool = True) -> Mode:
    """The left mode of an irreducible class, or (not ``forward``) the right one."""
    x = np.full(rates.n, 1 / rates.n)
    if rates.n == 1:
        return Mode(float(rates.exit[0]), x, 0.0, "graph")
    system, goal = System(rates, request, forward=forward), Goal(_SETTLED, 0.0, (np.ones(rates.n),))
    inverse, method = None, request.method
    shift = safe = 0.0
    rate = ceiling = float(rates.exit.min())
    change = math.inf
    for _ in range(_MOST_ITERATIONS):
        if inverse is None:
            found = system.solve(x, goal)
            z, method = found.x, found.method
        else:
            z = inverse.solve(x, _SETTLED * x.max())
        total = float(z.sum())
        if 0 < total < math.inf and z.min() >= -_NEAREST * z.max():
            z = np.maximum(z, 0.0) / total
            before, change = change, float(np.abs(z - x).sum())
            x, rate, safe = z, shift + 1 / total, shift
            if change <= _SETTLED or before <= change < _NOISY:
                break
            if change <= _BRISK * before or min(rate, ceiling) - shift < _NEAREST * rate:
                continue
            shift += _ADVANCE * (min(rate, ceiling) - shift)
        elif shift > safe:  # The shift has passed the rate.
            ceiling, shift = shift, (safe + shift) / 2
        elif change == math.inf and inverse is None:
            # The mean life overflows, so the mode is as good as the law without the leak.
            closed = SparseRates(rates.rows, rates.exit - rates.leak)
            law = solve_balance(closed, goal, request)
            return Mode(0.0, law.x if forward else x, float(law.error.sum()), law.method)
        else:
            break
        inverse = ApproximateInverse(Block(rates.shifted(shift), request, forward))
    return Mode(rate, x, change, method)


@dataclass(frozen=True)
class ProvedMode:
    """The mode as a law with proved errors, and its rate with proved bounds."""

    law: Solution
    rate: float
    below: float
    above: float
    #: Bounds on the true rate less ``rate``, which may be finer than the spacing of doubles.
    offsets: tuple[float, float]


def enclose_state(rates: SparseRates, input_error: float) -> ProvedMode:
    """The mode of a class of one state, whose leak may be off by the share ``input_error``."""
    rate, one = float(rates.leak[0]), np.ones(1)
    value, slack = rates.shifted(rate).residual(0 * one, one, 0 * one, forward=False)
    offset = -float(value[0])
    error = SAFE * (float(slack[0]) + input_error * rate) + 2 * UNIT_ROUNDOFF * abs(offset)
    reach = abs(offset) + error + 4 * UNIT_ROUNDOFF * rate
    law = Solution(one, 0 * one, "graph")
    return ProvedMode(law, rate, rate - reach, rate + reach, (offset - error, offset + error))


def enclose_mode(
    rates: SparseRates, inside: Mask, state: int, rate: float, goal: Goal, request: Request
) -> ProvedMode | None:
    """Prove the mode of the class ``inside``, continued over all else in ``rates``.

    The class leads to all the other states, and ``state`` is a likely one of its own.
    """
    cut = _Cut(rates, inside, state, request)
    width, best, least = max(_FIRST_WIDTH * goal.rtol, _LEAST_WIDTH), None, math.inf
    for _ in range(_MOST_BRACKETS):
        ends = (
            (rate * (1 - width), rate * (1 + width)) if rate > _NEGLIGIBLE else (0.0, _NEGLIGIBLE)
        )
        low, high = (cut.solve(end, width / 8, goal) for end in ends)
        if not np.isfinite(low.error + high.error).all():
            break
        (f_low, low_error), (f_high, high_error) = cut.f(low, ends[0]), cut.f(high, ends[1])
        if f_low > f_high:  # The secant's root centres the next bracket.
            rate = max(ends[0] + (ends[1] - ends[0]) * (f_low / (f_low - f_high)), rate / 2)
        if not ((f_low > low_error or ends[0] == 0) and f_high < -high_error):
            width = min(max(4 * width, abs(ends[0] / rate - 1) / 4), 0.5) if rate else width
            continue
        law = cut.law_between(low, high)
        excess = goal.excess(rates, law)
        if excess < least:
            best, least = ProvedMode(law, rate, *ends, (ends[0] - rate, ends[1] - rate)), excess
        if least <= 1 or width <= _LEAST_WIDTH:
            break
        width = max(width / (4 * excess), _LEAST_WIDTH)
    return best


class _Cut:
    """The equations of the mode, with one state's entry fixed at 1."""

    def __init__(self, rates: SparseRates, inside: Mask, state: int, request: Request) -> None:
        self._rates, self._state, self._request = rates, state, request
        one = (np.arange(rates.n) == state).astype(np.float64)
        self._rest = rest = rates.restrict(one == 0)
        self._out = rest.take(rates.flow(one, forward=True))
        self._into = rest.take(rates.flow(one, forward=False))
        leak = rates.leak + rates.flow((~inside).astype(np.float64), forward=False)
        self._own_leak, self._leak = leak[state], rest.take(leak * inside)
        self._inside = rest.take(inside.astype(np.float64))
        self._rounding = rates.exit_rounding + rates.rounding(forward=False) + 4 * UNIT_ROUNDOFF

    def solve(self, shift: float, rtol: float, goal: Goal) -> Solution:
        rest = self._rest.rates.assembled()
        if rest.n == 0:
            return Solution(self._out, self._out, "graph")
        wanted = goal.weights_on(self._rest)
        inner = Goal(rtol, goal.atol / 8, (*wanted, self._into, self._leak, self._inside))
        system = System(rest.shifted(shift), self._request, forward=True)
        found = system.solve(self._out, inner)
        if inner.excess(rest, found) > 1:
            # Under a drift, the shifted inverse magnifies errors in the smallest entries most.
            found = system.solve(self._out, Goal(rtol, 0.0), found.x)
        if inner.excess(rest, found) <= 1:
            return found
        summed = self._series(rest, shift, rtol)
        return (
            summed if summed and inner.excess(rest, summed) < inner.excess(rest, found) else found
        )

    def _series(self, rest: SparseRates, shift: float, rtol: float) -> Solution | None:
        """``x(m) = sum_k m**k r (-Q')**-(k + 1)``, without subtraction, for ill-conditioned ``Q'``.

        If one term is between ``a`` and ``b`` times the one before in each entry, so are all
        later ones, and the rest of the series lies between two geometric sums.
        """
        factors = gth.eliminate_if_feasible(rest, partition(rest), self._request)
        if factors is None:
            return None
        term, error = factors.solve(self._out, forward=True)
        if not (term.min() > UNDERFLOW and np.isfinite(term).all()):
            return None
        drift = float((error / term).max()) + 4 * UNIT_ROUNDOFF  # What each further solve adds.
        total, error = term.copy(), drift * term
        for k in range(2, _MOST_TERMS):
            after = shift * factors.solve(term, forward=True)[0]
            ratios = (after + SMALLEST) / term
            a, b = (after / term).min() * (1 - drift), ratios.max() * (1 + drift)
            term = after
            total += term
            error += k * drift * term + UNIT_ROUNDOFF * total
            gap = term * (b / (1 - b) - a / (1 - a)) if b < 1 else None
            if gap is not None and (gap <= max(rtol, drift / (1 - b) ** 2) * total).all():
                tail = term * (a / (1 - a))
                error += gap + (k + 2) * drift * (tail + gap) / (1 - b)
                return Solution(total + tail, SAFE * error, "gth")
            if not (term.min() > UNDERFLOW and a < 1):
                break
        return None

    def f(self, x: Solution, shift: float) -> tuple[float, float]:
        """``f(shift)`` in whichever of its forms cancels less, and a bound on its error."""
        (into, into_error, _), (out, out_error, _), (mass, mass_error, _) = (
            x.weighted(self._rest.rates, weights)
            for weights in (self._into, self._leak, self._inside)
        )
        forms = [
            (self._rates.exit[self._state], shift + into, into_error),
            (self._own_leak + out, shift * (1 + mass), out_error + shift * mass_error),
        ]
        error, value = min(
            (SAFE * error + self._rounding * max(plus, minus), plus - minus)
            for plus, minus, error in forms
        )
        return value, error

    def law_between(self, low: Solution, high: Solution) -> Solution:
        least, greatest = (
            self._rest.put(bound, np.ones(self._rates.n))
            for bound in (np.maximum(low.x - low.error, 0.0), high.x + high.error)
        )
        return law_between(least, greatest, low.method)


def law_between(least: Vector, greatest: Vector, method: str) -> Solution:
    """The law in proportion to a vector that lies between ``least`` and ``greatest``."""
    least, greatest = least / math.fsum(greatest), greatest / math.fsum(least)
    error = SAFE * (greatest - least) / 2 + 8 * UNIT_ROUNDOFF * greatest + SMALLEST
    return Solution((least + greatest) / 2, error, method)
