"""Shift-invert Krylov, for stiff chains and long horizons.

Arnoldi's process on ``Z = inv(I - g Q)`` gives ``W = Z V = Vbar Hbar``. The approximation is
``u(s) = W z(s)``, and since ``g Q W = W - V``, its defect is

    u' - Q u = Vbar (Hbar z' - (Hbar - I) z / g),

in which no fast rate appears. ``z`` is a piecewise polynomial (see ``collocation``), so the time
integral of the defect's norm is bounded from coefficients. That integral bounds the error.

Each solve is refined on a compensated residual, whose norm enters the bound. One space serves
until its defect grows; then the method restarts with a longer shift ``g``. So the work grows with
the logarithm of ``q t``: a sparse LU and some thirty solves for each factor of about 30.

A reading far below its gain is lost in that norm. It is then read again with each state weighted
by a bound on what its mass can add to the reading (see ``influence``). The space is built in the
weighted coordinates, and the weights are powers of 2, so nothing else in the argument changes.

References
----------
van den Eshof and Hochbruck (2006), Preconditioning Lanczos approximations to the matrix
exponential, SIAM J. Sci. Comput. 27(4).
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemc.core.classes import partition
from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.errors import ModelError
from sparsemc.kernels import compensated, csr
from sparsemc.numerics.arrays import Indices, Vector
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.solvers.linear.methods.lu import factor_lu
from sparsemc.solvers.linear.methods.ordering import Plan, plan_elimination, too_much_fill
from sparsemc.solvers.transient.compiled_stepping import loading_seconds, step_seconds
from sparsemc.solvers.transient.methods import influence
from sparsemc.solvers.transient.methods.arnoldi import Arnoldi
from sparsemc.solvers.transient.methods.collocation import Piece, Projection
from sparsemc.solvers.transient.problem import (
    Evolution,
    TransientProblem,
    blocked_dot,
    blocked_dot_rounding,
)

NAME = "shift-invert"
#: Beyond this ``q t``, a factorisation in doubles is too inexact to be refined.
_MOST_JUMPS = 1e17
_DIMENSION = 28
#: The first shift, in mean times of the fastest state.
_FIRST_SHIFT = 4.0
#: A space is at its best some multiples of its shift ahead, and a new LU must be worth its cost.
_AHEAD, _LEAST_CHANGE = 6.0, 3.0
#: Rounding grows with a piece's length over the shift. From this ratio on, it may end a restart.
_FAR_AHEAD = 30.0
#: Limits on the work, which end an attempt on a chain that oscillates or drifts for long.
_MOST_RESTARTS, _MOST_PIECES, _MOST_REFINEMENTS = 200, 60, 12
#: No tolerance below this can be met in norm.
_FINEST = 1e-14
#: Over a long horizon, rounding misplaces about this much, whatever the tolerance.
_ROUNDING = 1e-11
#: A factorisation of more multiplications than this takes many minutes.
_MOST_LU_STEPS = 1e12
#: One of this many for each entry of the matrix takes no longer than the solves with it.
_PLAIN_STEPS = 1000.0
#: For forecasts: the factor in time that a restart gains, and its seconds: fixed, for an entry of
#: the matrix, for an entry of the factors, and for a multiplication in making them.
_USUAL_STRIDE = 200.0
_RESTART_SECONDS, _ENTRY_SECONDS, _FILL_SECONDS, _LU_STEP_SECONDS = 0.01, 4e-7, 1e-7, 4e-10
#: Six times the seconds, for each entry, of finding out how large the factors would be.
_PLANNING_SECONDS = 6e-6


def solve(problem: TransientProblem, request: Request) -> Evolution:
    if problem.discrete:
        raise ModelError('shift-invert needs continuous time. For a DTMC, use method="auto".')
    rates = problem.rates.assembled()
    plan = _plain_plan(rates) or plan_elimination(rates, None, _MOST_LU_STEPS, insist=True)
    if plan is None:
        raise too_much_fill(NAME, problem.rates.n)
    if problem.jumps > _MOST_JUMPS:
        return problem.unsolved(NAME)
    return _solve(problem, request, plan, _MOST_RESTARTS)


def if_cheaper(problem: TransientProblem, request: Request, seconds: float) -> Evolution | None:
    """An attempt that is forecast to take under ``seconds``, and ends if it takes much more."""
    rates = problem.rates
    if not isinstance(rates, SparseRates) or problem.discrete or problem.entrywise(request):
        return None
    restarts = 1 + math.log(max(problem.jumps, 1.0), _USUAL_STRIDE)
    each = _RESTART_SECONDS + _ENTRY_SECONDS * rates.work
    seconds -= loading_seconds(problem)
    spare = seconds / restarts - each
    if spare < 0 or problem.jumps > _MOST_JUMPS:
        return None
    plan = _plain_plan(rates)
    if plan is None and _PLANNING_SECONDS * rates.work < seconds:
        plan = plan_elimination(rates, None, spare / _LU_STEP_SECONDS)
    if plan is None:
        return None
    each += _LU_STEP_SECONDS * plan.steps + _FILL_SECONDS * plan.entries
    affordable = min(int(seconds / each), _MOST_RESTARTS)
    return _solve(problem, request, plan, affordable) if affordable >= restarts else None


def _plain_plan(rates: SparseRates) -> Plan | None:
    """Class by class, where they are so small or so narrow that no search for an order can pay."""
    classes = partition(rates)
    entries = 2 * np.sqrt(classes.steps * classes.sizes) + classes.sizes
    # A transition into another class fills at most a row of it, by one solve with its factor.
    sources = np.repeat(classes.label, np.diff(rates.rows.indptr))
    targets = classes.label[rates.rows.indices]
    entering = np.bincount(targets[targets != sources], minlength=classes.count)
    steps = float(classes.steps.sum() + entering @ entries / 2)
    plan = Plan(classes.order, float(entries.sum() + entering @ classes.sizes), steps)
    return plan if steps <= _PLAIN_STEPS * rates.work else None


def _solve(problem: TransientProblem, request: Request, plan: Plan, restarts: int) -> Evolution:
    for kernel in (csr.residual, csr.forward_residual, compensated.accumulate):
        kernel.sized(8 * _DIMENSION * problem.rates.work)  # Each call is small, but they are many.
    tolerance = max(problem.relative_tolerance(request, problem.likely_share), _FINEST)
    march = _March(problem, request, tolerance)
    found = march.run(plan, restarts)
    excess = problem.excess(found, request)
    if not (excess > 1 and march.finished) or problem.entrywise(request):
        return found
    # The answer is smaller than was guessed.
    tighter = min(tolerance, march.misplaced / march.first_norm) / (4 * excess)
    if tighter > (_ROUNDING if problem.readings else _FINEST):
        found = _March(problem, request, tighter).run(plan, restarts)
    return _reread(problem, request, found, plan, restarts) if problem.readings else found


def _charge_factoring(problem: TransientProblem, request: Request, plan: Plan) -> None:
    request.charge(_LU_STEP_SECONDS * plan.steps / step_seconds(problem))


def _reread(
    problem: TransientProblem, request: Request, found: Evolution, plan: Plan, restarts: int
) -> Evolution:
    """Mend the readings that miss the tolerance, until one cannot be or the restarts are spent.

    A pass serves one reward, up to the latest time at which it misses.
    """
    assert problem.start is not None
    value, error, tried = found.value, found.error, None
    while restarts > 0:
        scale = problem.scale_of(value)
        columns, rows = np.nonzero(~(error <= request.allowed(scale)).T)
        # The last columns go first, as they are the scales of signed rewards.
        if not rows.size or tried == (columns[-1], rows[-1]):
            break
        column, last = tried = columns[-1], rows[-1]
        least = np.maximum(scale - error, 0.0)[rows[columns == column], column].min()
        reward = replace(problem.rewards[column], absolute=None)
        part = replace(problem, times=problem.times[: last + 1], rewards=(reward,))
        if part.clock[-1] < UNDERFLOW:
            break
        _charge_factoring(problem, request, plan)
        with np.errstate(all="ignore"):  # A pass that overflows mends nothing.
            weights = influence.weights(part, plan.order)
            share = request.allowed(least) / (4 * part.gains[-1, 0] * (problem.start @ weights))
            march = _March(part, request, float(np.clip(share, _FINEST, 1.0)), weights)
            again = march.run(plan, restarts)
        rows = np.flatnonzero(again.error[:, 0] < error[: last + 1, column])
        value[rows, column], error[rows, column] = again.value[rows, 0], again.error[rows, 0]
        restarts -= max(march.restarts, 1)
    return problem.found(value, error, NAME)


class _Resolvent:
    """``inv(I - shift Q)`` on weighted vectors, with each residual's norm in ``residuals``."""

    def __init__(
        self, problem: TransientProblem, order: Indices, shift: float, accuracy: float, weights: Any
    ) -> None:
        self.shift, self.residuals = shift, list[float]()
        self._problem, self._accuracy, self._weights = problem, accuracy, weights
        self._rates, self._forward = problem.rates.assembled(), problem.start is not None
        self.solve = factor_lu(self._rates.shifted(-1 / shift), order, forward=self._forward)

    def __call__(self, vector: Vector) -> Vector:
        assert self.solve is not None
        wanted = self._accuracy * self._problem.norm(vector, forward=self._forward)
        vector = vector / self._weights
        high, low, before = self.solve(vector / self.shift), np.zeros(vector.size), math.inf
        for left in reversed(range(_MOST_REFINEMENTS)):
            # The shift is a power of 2. Rounding in ``source`` counts as the caller's.
            source = (vector - high) / self.shift
            residual, slack = self._rates.residual(source, high, low, forward=self._forward)
            residual *= self.shift
            most = (np.abs(residual) + self.shift * slack) * self._weights
            size = self._problem.norm(most, forward=self._forward)
            if not (left and wanted < size < before / 2):
                break
            compensated.accumulate(high, low, self.solve(residual / self.shift))
            before = size
        self.residuals.append(size)
        return high * self._weights


class _March:
    """One pass over the horizon, with the answers so far and the mass misplaced so far.

    With ``weights``, each state's mass is held times its weight.
    """

    def __init__(
        self,
        problem: TransientProblem,
        request: Request,
        tolerance: float,
        weights: Vector | None = None,
    ) -> None:
        self._problem, self._request, self._tolerance = problem, request, tolerance
        self._forward, self._end = problem.start is not None, float(problem.clock[-1])
        self._weights = 1.0 if weights is None else weights
        # The weights are shares of the last gain.
        self._gains = problem.gains if weights is None else problem.gains[[-1] * len(problem.gains)]
        first = problem.rewards[0].vector if problem.start is None else problem.start
        self._vector = first * self._weights
        self.first_norm = problem.norm(self._vector, forward=self._forward)
        self._arnoldi = Arnoldi(problem.rates.n, _DIMENSION)
        self._now, self._pieces, self._answered, self.misplaced = 0.0, 0, 0, 0.0
        self.restarts = 0
        blank = problem.unsolved(NAME)
        self._value, self._error = blank.value, blank.error
        width = self._value.shape[1]
        self._earned, self._earned_slack = np.zeros(width), np.zeros(width)

    @property
    def finished(self) -> bool:
        return self._now >= self._end

    def run(self, plan: Plan, most_restarts: int) -> Evolution:
        wanted = min(_FIRST_SHIFT / self._problem.fastest, self._end / _AHEAD)
        resolvent = None
        for _ in range(most_restarts):
            if resolvent is None or not 1 <= wanted / resolvent.shift < _LEAST_CHANGE:
                shift = 2.0 ** math.floor(math.log2(wanted))
                accuracy = max(self._tolerance / 1e4, UNIT_ROUNDOFF)
                _charge_factoring(self._problem, self._request, plan)
                resolvent = _Resolvent(self._problem, plan.order, shift, accuracy, self._weights)
            if resolvent.solve is None:
                break
            reached = self._restart(resolvent)
            self.restarts += 1
            if self.finished or not self.misplaced < self.first_norm:
                break
            wanted = max(min(reached, self._end - self._now) / _AHEAD, resolvent.shift)
            if reached < resolvent.shift:
                wanted = resolvent.shift / 4
        # Beside the rounding, underflow counts only where the times themselves are near it.
        self._error += self._problem.underflow((self._pieces + 1) * _DIMENSION**2 * SMALLEST)
        return self._problem.found(self._value, self._error, NAME)

    def _restart(self, resolvent: _Resolvent) -> float:
        """Build a space from the current vector, follow it while it serves, and say how far."""
        problem, arnoldi, began = self._problem, self._arnoldi, self._now
        length = arnoldi.restart(self._vector)
        if length == 0:  # Nothing is left, so any space describes it.
            arnoldi.restart(np.ones(problem.rates.n))
        resolvent.residuals.clear()
        arnoldi.grow(resolvent, _DIMENSION)
        self._request.count(iterations=1, products=arnoldi.size)
        norms = np.array([problem.norm(row, forward=self._forward) for row in arnoldi.basis])
        space = Projection(arnoldi.hessenberg, norms, resolvent.shift, resolvent.residuals)
        readers = self._readers()
        state, span = length * np.eye(arnoldi.size + 1)[0], resolvent.shift / 2
        for _ in range(_MOST_PIECES):
            until = min(self._now + span, self._end)
            if until == self._now:
                break
            piece = space.piece(state, until - self._now)
            # Over all pieces, these shares add up to less than the tolerance.
            share = 4 / (10 + self._pieces) ** 2 + 0.4 * piece.span / self._end
            allowed = share * self._tolerance * self.first_norm / 2
            span = piece.span * piece.growth(allowed)
            if not piece.of_polynomial <= allowed + piece.noise:
                continue
            if not piece.of_space <= allowed + piece.noise:
                break
            self._accept(piece, until, *readers)
            state = piece.final
            if piece.rounding > allowed / 4 and piece.span > _FAR_AHEAD * resolvent.shift:
                break
        self._vector = state @ arnoldi.basis
        return self._now - began

    def _readers(self) -> tuple[Any, Any]:
        """What each basis vector adds to the answers, and the size that its rounding scales to."""
        basis = self._arnoldi.basis
        if not self._problem.readings:
            return basis, np.abs(basis)
        rewards = [reward.vector / self._weights for reward in self._problem.rewards]
        sizes = np.abs(basis) @ np.abs(rewards).T
        return np.array([[blocked_dot(row, reward) for reward in rewards] for row in basis]), sizes

    def _accept(self, piece: Piece, until: float, readers: Any, sizes: Any) -> None:
        """Move on by one piece, and answer at the times within it."""
        problem = self._problem
        self.misplaced += piece.of_polynomial + piece.of_space + piece.rounding
        rows = slice(self._answered, int(np.searchsorted(problem.clock, until, side="right")))
        offsets = problem.clock[rows] - self._now
        rounding = piece.evaluation_rounding + self._pieces * UNIT_ROUNDOFF
        rounding += blocked_dot_rounding(problem.rates.n) if problem.readings else 0.0
        slack = rounding * piece.size @ sizes
        value: Any = piece.at(offsets) @ readers if offsets.size else 0.0
        if problem.totals.any():
            if offsets.size:
                gained = piece.integral(offsets) @ readers
                value = np.where(problem.totals, self._earned + gained, value)
            self._earned += piece.span * piece.coefficients[0] @ readers  # The rest have mean 0.
            self._earned_slack += piece.span * slack + UNIT_ROUNDOFF * np.abs(self._earned)
            slack = np.where(problem.totals, self._earned_slack, slack)
        self._value[rows] = value
        if problem.start is None:
            self._error[rows] = self.misplaced * problem.spans[rows] + slack
        else:
            slack = slack if problem.readings else slack.sum()
            self._error[rows] = self.misplaced * self._gains[rows] + slack
        self._request.report(math.log(2 + until * problem.fastest) / math.log(2 + problem.jumps))
        self._now, self._pieces, self._answered = until, self._pieces + 1, rows.stop
