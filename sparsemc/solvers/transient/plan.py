"""Choose among the transient methods by forecasts of their time, and fall back on a miss."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.solvers.transient.compiled_stepping import BEGUN, seconds
from sparsemc.solvers.transient.methods import krylov, shift_invert, squaring, uniformization
from sparsemc.solvers.transient.problem import Evolution, TransientProblem
from sparsemc.solvers.transient.shortcuts import decay, state_projection, steady_state_detection

SOLVERS: dict[str, state_projection.Solver] = {
    module.NAME: module.solve for module in (uniformization, krylov, shift_invert, squaring)
}
#: Questions forecast to take less than this many seconds are not worth a shortcut's overhead.
_TRIFLE = 0.03
#: The weights of some ellipses, and a start on each, take this long on any chain. A reading
#: takes the second time, since it may turn out too small for their bound.
_ELLIPSE_SECONDS = 1e-3, 3e-3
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
#: Operators up to this size are stored where that opens the way to a direct method.
_ASSEMBLED_STATES = 200_000


def solve(
    problem: TransientProblem, request: Request, limit: steady_state_detection.Limit | None
) -> Evolution:
    """The first answer that meets the tolerance, or else the nearest to it."""
    if request.method != "auto":
        return SOLVERS[request.method](problem, request)
    if problem.jumps < _SEARCH_JUMPS:
        return _best(problem, request, _attempts(problem, request, limit))
    problem = replace(problem, rates=_stored(problem.rates))
    if problem.start is None or not isinstance(problem.rates, SparseRates):
        return _best(problem, request, _attempts(problem, request, limit))
    # States that are never entered may be the fastest, and would keep an iterate from flattening.
    part = problem.rates.restrict(problem.rates.reachable(problem.start > 0, forward=True))
    if part.states is None:
        return _best(problem, request, _attempts(problem, request, limit))
    inner = problem.on(part.rates, part.take)
    found = solve(inner, request, partial(_limit_on, limit, part.take) if limit else None)
    return problem.widened(found, part.states)


def _stored(rates: Rates) -> Rates:
    try:
        return rates.assembled() if rates.total(rates.n) <= _ASSEMBLED_STATES else rates
    except ModelError:
        return rates


def _limit_on(
    limit: steady_state_detection.Limit, take: Callable[[Vector], Vector], rtol: float, atol: float
) -> steady_state_detection.ProvedLaw | None:
    law = limit(rtol, atol)
    return None if law is None else law._replace(value=take(law.value))


def _best(
    problem: TransientProblem, request: Request, attempts: Iterator[Evolution | None]
) -> Evolution:
    best, least = None, (math.inf, math.inf)
    try:
        for found in filter(None, attempts):
            excess = problem.excess(found, request)
            if excess <= 1:
                return found
            rank = excess, float(problem.rates.largest(np.max(found.error, initial=0.0)))
            if best is None or rank < least:
                best, least = found, rank
        return best or problem.unsolved(uniformization.NAME)
    finally:  # It refers to the horizon, and the two would wait for the garbage collector.
        problem.kept.pop((problem.rates, BEGUN), None)


def _attempts(
    problem: TransientProblem, request: Request, limit: steady_state_detection.Limit | None
) -> Iterator[Evolution | None]:
    """Shortcuts that a long solve can afford to try in vain, and then the methods."""
    if problem.fastest == 0:
        yield problem.unmoved(uniformization.NAME)
    steps, forecast = _steps(problem, request), _forecast(problem, request)
    flattens = uniformization.can_flatten(problem)
    long = steps > (_SETTLING_STEPS_IF_FLAT if flattens else _SETTLING_STEPS)
    dear = _GAMBLE * forecast > _TRIFLE
    if forecast > _TRIFLE:
        yield state_projection.solve(problem, request, steps, _direct)
    if long and dear:
        brief = min(_GAMBLE * forecast, seconds(problem, _BRIEF_STEPS) + 10 * _TRIFLE)
        yield shift_invert.if_cheaper(problem, request, brief)
        yield _flat(problem, request)
        budget = min(_GAMBLE * forecast, _MOST_GAMBLED)
        if budget > _MODE_SECONDS:
            yield shift_invert.if_cheaper(problem, request, budget / 2)
            yield decay.solve(problem, request, _direct, budget)
        yield _settled(problem, request, limit, budget)
    yield from _methods(problem, request, probe=not (long and dear))
    if long and not dear:
        yield _settled(problem, request, limit, _MOST_GAMBLED)
    if long:
        yield decay.solve(problem, request, _direct, _RETRY_SECONDS)


def _settled(
    problem: TransientProblem,
    request: Request,
    limit: steady_state_detection.Limit | None,
    budget: float,
) -> Evolution | None:
    def affordable(laws: TransientProblem, asked: Request) -> bool:
        return _forecast(laws, asked) < budget

    return steady_state_detection.solve(problem, request, limit, _direct, affordable)


def _direct(problem: TransientProblem, request: Request) -> Evolution:
    if problem.fastest == 0:
        return problem.unmoved(uniformization.NAME)
    return _best(problem, request, _methods(problem, request, probe=True))


def _methods(
    problem: TransientProblem, request: Request, *, probe: bool
) -> Iterator[Evolution | None]:
    """The methods in the order of their forecasts."""
    plain = uniformization.forecast_steps(problem, request)
    menu: list[tuple[float, Callable[[TransientProblem, Request], Evolution | None]]] = [
        (seconds(problem, plain), uniformization.solve),
        (_squaring_seconds(problem, request), squaring.solve),
    ]
    if (steps := _steps(problem, request)) < plain:
        fixed = _ELLIPSE_SECONDS[problem.readings]
        menu.append((seconds(problem, steps) + fixed, krylov.on_ellipses))
    menu.sort(key=lambda item: item[0])
    least, first = menu[0]
    if probe and least > _TRIFLE / 10 and (first is not uniformization.solve or plain == math.inf):
        yield _flat(problem, request)
    yield shift_invert.if_cheaper(problem, request, min(least, _MOST_FACTORING))
    if least == math.inf:  # Nothing reaches the end, but the mass may drain away before.
        yield uniformization.solve(problem, request)
    for forecast, method in menu:
        if forecast < max(_RETRY_SECONDS, _RETRY_FACTOR * least):
            yield method(problem, request)
    if least < _RETRY_SECONDS:  # It was held to the forecast of a method that has since missed.
        yield shift_invert.if_cheaper(problem, request, _RETRY_SECONDS)


def _flat(problem: TransientProblem, request: Request) -> Evolution | None:
    """Uniformization, for as long as an early stop looks like beating the other methods."""
    dense = _squaring_seconds(problem, request) / seconds(problem, 1e3) * 1e3
    steps, plain = _steps(problem, request), uniformization.forecast_steps(problem, request)
    alone_below = krylov.least_share(problem, request) if steps < plain < dense else 0.0
    return uniformization.if_flat(problem, request, min(steps, dense), alone_below)


def _steps(problem: TransientProblem, request: Request) -> float:
    """The products that the better of the two stepping methods needs."""
    steps = uniformization.forecast_steps(problem, request)
    if krylov.suits(problem, request):
        return min(steps, krylov.forecast_steps(problem))
    return steps


def _squaring_seconds(problem: TransientProblem, request: Request) -> float:
    small = isinstance(problem.rates, SparseRates) and problem.rates.n <= squaring.MOST_STATES
    return squaring.forecast_seconds(problem, request) if small else math.inf


def _forecast(problem: TransientProblem, request: Request) -> float:
    return min(seconds(problem, _steps(problem, request)), _squaring_seconds(problem, request))
