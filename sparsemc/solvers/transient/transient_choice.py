"""Choose among the transient methods by forecasts of their time, and fall back on a miss."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from sparsemc.core.errors import ModelError
from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.kernels.arrays import Vector
from sparsemc.solvers.transient import (
    decay,
    focus,
    krylov,
    settling,
    shift_invert,
    squaring,
    uniformization,
)
from sparsemc.solvers.transient.horizon import Evolution, Horizon
from sparsemc.solvers.transient.sliced_stepping import BEGUN, seconds

SOLVERS: dict[str, focus.Solver] = {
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
_PATIENCE_SECONDS, _PATIENCE_FACTOR = 60.0, 30.0
#: Shift-invert is not begun if its forecast exceeds this many seconds.
_MOST_FACTORING = 600.0
#: Operators up to this size are stored where that opens the way to a direct method.
_ASSEMBLED_STATES = 200_000


def solve(horizon: Horizon, request: Request, limit: settling.Limit | None) -> Evolution:
    """The first answer that meets the tolerance, or else the nearest to it."""
    if request.method != "auto":
        return SOLVERS[request.method](horizon, request)
    if horizon.jumps < _SEARCH_JUMPS:
        return _best(horizon, request, _attempts(horizon, request, limit))
    horizon = replace(horizon, rates=_stored(horizon.rates))
    if horizon.start is None or not isinstance(horizon.rates, SparseRates):
        return _best(horizon, request, _attempts(horizon, request, limit))
    # States that are never entered may be the fastest, and would keep an iterate from flattening.
    part = horizon.rates.restrict(horizon.rates.reachable(horizon.start > 0, forward=True))
    if part.states is None:
        return _best(horizon, request, _attempts(horizon, request, limit))
    inner = horizon.on(part.rates, part.take)
    found = solve(inner, request, partial(_limit_on, limit, part.take) if limit else None)
    return horizon.widened(found, part.states)


def _stored(rates: Rates) -> Rates:
    try:
        return rates.assembled() if rates.total(rates.n) <= _ASSEMBLED_STATES else rates
    except ModelError:
        return rates


def _limit_on(
    limit: settling.Limit, take: Callable[[Vector], Vector], rtol: float, atol: float
) -> settling.Law | None:
    law = limit(rtol, atol)
    return None if law is None else law._replace(value=take(law.value))


def _best(horizon: Horizon, request: Request, attempts: Iterator[Evolution | None]) -> Evolution:
    best, least = None, (math.inf, math.inf)
    try:
        for found in filter(None, attempts):
            excess = horizon.excess(found, request)
            if excess <= 1:
                return found
            rank = excess, float(horizon.rates.largest(np.max(found.error, initial=0.0)))
            if best is None or rank < least:
                best, least = found, rank
        return best or horizon.unsolved(uniformization.NAME)
    finally:  # It refers to the horizon, and the two would wait for the garbage collector.
        horizon.kept.pop((horizon.rates, BEGUN), None)


def _attempts(
    horizon: Horizon, request: Request, limit: settling.Limit | None
) -> Iterator[Evolution | None]:
    """Shortcuts that a long solve can afford to try in vain, and then the methods."""
    if horizon.fastest == 0:
        yield horizon.unmoved(uniformization.NAME)
    steps, forecast = _steps(horizon, request), _forecast(horizon, request)
    flattens = uniformization.can_flatten(horizon)
    long = steps > (_SETTLING_STEPS_IF_FLAT if flattens else _SETTLING_STEPS)
    dear = _GAMBLE * forecast > _TRIFLE
    if forecast > _TRIFLE:
        yield focus.solve(horizon, request, steps, _direct)
    if long and dear:
        brief = min(_GAMBLE * forecast, seconds(horizon, _BRIEF_STEPS) + 10 * _TRIFLE)
        yield shift_invert.if_cheaper(horizon, request, brief)
        yield _flat(horizon, request)
        budget = min(_GAMBLE * forecast, _MOST_GAMBLED)
        if budget > _MODE_SECONDS:
            yield shift_invert.if_cheaper(horizon, request, budget / 2)
            yield decay.solve(horizon, request, _direct, budget)
        yield _settled(horizon, request, limit, budget)
    yield from _methods(horizon, request, probe=not (long and dear))
    if long and not dear:
        yield _settled(horizon, request, limit, _MOST_GAMBLED)
    if long:
        yield decay.solve(horizon, request, _direct, _PATIENCE_SECONDS)


def _settled(
    horizon: Horizon, request: Request, limit: settling.Limit | None, budget: float
) -> Evolution | None:
    def affordable(laws: Horizon, asked: Request) -> bool:
        return _forecast(laws, asked) < budget

    return settling.solve(horizon, request, limit, _direct, affordable)


def _direct(horizon: Horizon, request: Request) -> Evolution:
    if horizon.fastest == 0:
        return horizon.unmoved(uniformization.NAME)
    return _best(horizon, request, _methods(horizon, request, probe=True))


def _methods(horizon: Horizon, request: Request, *, probe: bool) -> Iterator[Evolution | None]:
    """The methods in the order of their forecasts."""
    plain = uniformization.forecast_steps(horizon, request)
    menu: list[tuple[float, Callable[[Horizon, Request], Evolution | None]]] = [
        (seconds(horizon, plain), uniformization.solve),
        (_squaring_seconds(horizon, request), squaring.solve),
    ]
    if (steps := _steps(horizon, request)) < plain:
        fixed = _ELLIPSE_SECONDS[horizon.readings]
        menu.append((seconds(horizon, steps) + fixed, krylov.on_ellipses))
    menu.sort(key=lambda item: item[0])
    least, first = menu[0]
    if probe and least > _TRIFLE / 10 and (first is not uniformization.solve or plain == math.inf):
        yield _flat(horizon, request)
    yield shift_invert.if_cheaper(horizon, request, min(least, _MOST_FACTORING))
    if least == math.inf:  # Nothing reaches the end, but the mass may drain away before.
        yield uniformization.solve(horizon, request)
    for forecast, method in menu:
        if forecast < max(_PATIENCE_SECONDS, _PATIENCE_FACTOR * least):
            yield method(horizon, request)
    if least < _PATIENCE_SECONDS:  # It was held to the forecast of a method that has since missed.
        yield shift_invert.if_cheaper(horizon, request, _PATIENCE_SECONDS)


def _flat(horizon: Horizon, request: Request) -> Evolution | None:
    """Uniformization, for as long as an early stop looks like beating the other methods."""
    dense = _squaring_seconds(horizon, request) / seconds(horizon, 1e3) * 1e3
    steps, plain = _steps(horizon, request), uniformization.forecast_steps(horizon, request)
    alone_below = krylov.least_share(horizon, request) if steps < plain < dense else 0.0
    return uniformization.if_flat(horizon, request, min(steps, dense), alone_below)


def _steps(horizon: Horizon, request: Request) -> float:
    """The products that the better of the two stepping methods needs."""
    steps = uniformization.forecast_steps(horizon, request)
    if krylov.suits(horizon, request):
        return min(steps, krylov.forecast_steps(horizon))
    return steps


def _squaring_seconds(horizon: Horizon, request: Request) -> float:
    small = isinstance(horizon.rates, SparseRates) and horizon.rates.n <= squaring.MOST_STATES
    return squaring.forecast_seconds(horizon, request) if small else math.inf


def _forecast(horizon: Horizon, request: Request) -> float:
    return min(seconds(horizon, _steps(horizon, request)), _squaring_seconds(horizon, request))
