"""Choose among the transient methods by forecasts of their time, and fall back on a miss.

``attempts`` is the plan. It reads only the problem and the request, so a question always gets the
same method. Its "seconds" are a model of cost, and are never measured.

To add a method, write ``solve(problem, request) -> Evolution`` with its own bound in ``methods/``,
and list it in ``METHODS``. With a ``forecast_seconds(problem, request)``, "auto" uses it too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import Request
from sparsemc.errors import ModelError
from sparsemc.solvers.attempts import Attempt, best_outcome
from sparsemc.solvers.transient.compiled_stepping import BEGUN, loading_seconds, seconds
from sparsemc.solvers.transient.methods import ball_squaring, krylov, shift_invert, uniformization
from sparsemc.solvers.transient.problem import Evolution, Solver, TransientProblem
from sparsemc.solvers.transient.shortcuts import decay, state_projection, steady_state_detection
from sparsemc.solvers.transient.shortcuts.steady_state_detection import Limit, ProvedLaw


class Method(NamedTuple):
    """A method that can be asked for by name. "auto" runs its ``attempt``, or else ``solve``."""

    solve: Solver
    forecast_seconds: Callable[[TransientProblem, Request], float] = lambda *_: math.inf
    attempt: Callable[[TransientProblem, Request], Evolution | None] | None = None


METHODS = {
    uniformization.NAME: Method(uniformization.solve, uniformization.forecast_seconds),
    krylov.NAME: Method(krylov.solve, krylov.forecast_seconds, krylov.on_ellipses),
    shift_invert.NAME: Method(shift_invert.solve),  # Its forecast is dear, so the plan places it.
    ball_squaring.NAME: Method(ball_squaring.solve, ball_squaring.forecast_seconds),
}
#: Questions forecast to take less than this many seconds are not worth a shortcut's overhead.
_TRIFLE = 0.03
#: From this many jumps on, a search for the reachable states costs next to nothing.
_SEARCH_JUMPS = 5000.0
#: From this many steps on, a chain may well settle within the share that can be gambled. Where
#: uniformization can stop early by itself, that needs the second number.
_SETTLING_STEPS, _SETTLING_STEPS_IF_FLAT = 4000.0, 200_000.0
#: Shift-invert comes before the shortcuts if it takes no longer than this many steps.
_BRIEF_STEPS = 5000.0
#: The share of the forecast that a shortcut may spend in vain, and the most seconds.
_GAMBLE, _MOST_GAMBLED = 0.1, 20.0
#: A quasi-stationary law is not sought on a smaller budget, as its cost cannot be forecast.
_MODE_SECONDS = 2.0
#: After a miss, a method is not tried if it needs both this many seconds and this many times more.
_RETRY_SECONDS, _RETRY_FACTOR = 60.0, 30.0
#: Shift-invert is not begun if its forecast exceeds this many seconds.
_MOST_FACTORING = 600.0
#: Under a limit on products, one of this many is tried before the chain is left to settle.
_LIMITED_FACTORING = 1.0
#: Operators up to this size are stored where that opens the way to a direct method.
_ASSEMBLED_STATES = 200_000


def solve(problem: TransientProblem, request: Request, limit: Limit | None) -> Evolution:
    """The first answer that meets the tolerance, or else the nearest to it."""
    if request.method == "auto" and problem.jumps >= _SEARCH_JUMPS:
        problem = replace(problem, rates=_stored(problem.rates))
        if problem.start is not None and isinstance(problem.rates, SparseRates):
            # States that are never entered may be the fastest, and keep an iterate from flattening.
            part = problem.rates.restrict(problem.rates.reachable(problem.start > 0, forward=True))
            if part.states is not None:
                inner_limit = partial(_limit_on, limit, part.take) if limit else None
                found = solve(problem.on(part.rates, part.take), request, inner_limit)
                return problem.widened(found, part.states)
    return _run(problem, request, limit, shortcuts=True)


def attempts(
    problem: TransientProblem, request: Request, limit: Limit | None, shortcuts: bool
) -> Iterator[Attempt[Evolution]]:
    """The shortcuts that a long solve can afford to try in vain, and then the methods."""

    def attempt(name: str, run: Callable[..., Any], *more: Any) -> Attempt[Evolution]:
        return Attempt(name, partial(run, problem, request, *more))

    if request.method != "auto":
        yield attempt(request.method, METHODS[request.method].solve)
        return
    if problem.fastest == 0:
        yield Attempt(uniformization.NAME, partial(problem.unmoved, uniformization.NAME))
        return
    forecast = _Forecast(problem, request)
    early_stop = attempt(uniformization.NAME, _early_stop, forecast)
    # Each of these takes the seconds that it may spend, and declines if they are too few.
    factoring = partial(attempt, shift_invert.NAME, shift_invert.if_cheaper)
    decaying = partial(attempt, decay.NAME, decay.solve, _run)
    settling = partial(attempt, steady_state_detection.NAME, _settled, limit)
    long = shortcuts and forecast.may_settle
    gambling = long and _GAMBLE * forecast.seconds > _TRIFLE

    if shortcuts and forecast.seconds > _TRIFLE:
        yield attempt(state_projection.NAME, state_projection.solve, forecast.steps, _run)
    if gambling:
        stake = _GAMBLE * forecast.seconds
        yield factoring(min(stake, seconds(problem, _BRIEF_STEPS) + 10 * _TRIFLE))
        yield early_stop
        stake = min(stake, _MOST_GAMBLED)
        if stake > _MODE_SECONDS:
            yield factoring(stake / 2)
            yield decaying(stake)
        if request.products_left < forecast.steps:  # Settling could use up all that are left.
            yield factoring(loading_seconds(problem) + _LIMITED_FACTORING)
        yield settling(stake)

    least, fastest = forecast.ranking[0]
    stops_by_itself = fastest == uniformization.NAME and least < math.inf
    if least > _TRIFLE / 10 and not (gambling or stops_by_itself):
        yield early_stop
    yield factoring(min(least, _MOST_FACTORING))
    if least == math.inf:  # Nothing reaches the end, but the mass may drain away before.
        yield attempt(uniformization.NAME, uniformization.solve)
    for cost, name in forecast.ranking:
        if cost < max(_RETRY_SECONDS, _RETRY_FACTOR * least):
            yield attempt(name, METHODS[name].attempt or METHODS[name].solve)

    if least < _RETRY_SECONDS:  # It was held to the forecast of a method that has since missed.
        yield factoring(_RETRY_SECONDS)
    if long and not gambling:
        yield settling(_MOST_GAMBLED)
    if long:
        yield decaying(_RETRY_SECONDS)


@dataclass(frozen=True)
class _Forecast:
    """The features that the plan asks about. Each is worked out on first need."""

    problem: TransientProblem
    request: Request

    @cached_property
    def steps(self) -> float:
        """The products that the better of the two stepping methods needs."""
        steps = uniformization.forecast_steps(self.problem, self.request)
        suits = krylov.suits(self.problem, self.request)
        return min(steps, krylov.forecast_steps(self.problem)) if suits else steps

    @cached_property
    def ranking(self) -> list[tuple[float, str]]:
        """The seconds and the name of each method, the fastest first."""
        given = self.problem, self.request
        costs = [(method.forecast_seconds(*given), name) for name, method in METHODS.items()]
        return sorted(costs, key=lambda item: item[0])

    @cached_property
    def seconds(self) -> float:
        """The time of a solve without shortcuts."""
        return min(seconds(self.problem, self.steps), self.ranking[0][0])

    @property
    def may_settle(self) -> bool:
        flattens = len(self.problem.rewards) == 1
        return self.steps > (_SETTLING_STEPS_IF_FLAT if flattens else _SETTLING_STEPS)


def _run(
    problem: TransientProblem, request: Request, limit: Limit | None = None, shortcuts: bool = False
) -> Evolution:
    """Run the plan. Without ``shortcuts``, this is how a shortcut solves its own problems."""

    def error(found: Evolution) -> float:
        return float(problem.rates.largest(np.max(found.error, initial=0.0)))

    plan = attempts(problem, request, limit, shortcuts)
    try:
        best = best_outcome(plan, request, partial(problem.excess, request=request), error)
    finally:  # It refers to the problem, and the two would wait for the garbage collector.
        problem.cache.pop((problem.rates, BEGUN), None)
    return best or problem.unsolved(uniformization.NAME)


def _early_stop(
    problem: TransientProblem, request: Request, forecast: _Forecast
) -> Evolution | None:
    """Uniformization, for as long as an early stop looks like beating the other methods."""
    dense = ball_squaring.forecast_seconds(problem, request) / seconds(problem, 1e3) * 1e3
    krylov_leads = forecast.steps < uniformization.forecast_steps(problem, request) < dense
    alone_below = krylov.least_share(problem, request) if krylov_leads else 0.0
    return uniformization.if_flat(problem, request, min(forecast.steps, dense), alone_below)


def _settled(
    problem: TransientProblem, request: Request, limit: Limit | None, most_seconds: float
) -> Evolution | None:
    def affordable(laws: TransientProblem, asked: Request) -> bool:
        return _Forecast(laws, asked).seconds < most_seconds

    return steady_state_detection.solve(problem, request, limit, _run, affordable)


def _stored(rates: Rates) -> Rates:
    try:
        return rates.assembled() if rates.total(rates.n) <= _ASSEMBLED_STATES else rates
    except ModelError:
        return rates


def _limit_on(limit: Limit, take: Callable[..., Any], rtol: float, atol: float) -> ProvedLaw | None:
    law = limit(rtol, atol)
    return None if law is None else law._replace(value=take(law.value))
