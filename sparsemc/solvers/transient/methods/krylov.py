"""A Krylov method with a three-term recurrence: Faber polynomials on an adaptive ellipse.

Uniformization expands ``exp(Q t)`` in powers of ``P``, the Faber polynomials of the unit disc.
Most chains have their spectrum near the real line, and the polynomials ``F[k]`` of an ellipse with
half axes 1 and ``w`` (see ``weights``, with ``b = (1 - w) / (1 + w)``) reach the same accuracy in
about ``w q t + 8 sqrt(q t)`` products. Unlike Arnoldi's process this takes no inner products and
keeps three vectors, so a step costs what one of uniformization does.

Nothing is assumed of the spectrum. If the ellipse is too thin the iterates grow, which their norms
show, and the method starts again on a wider one. The last resort is the disc.

The bound is the time integral of the defect of ``u(s) = sum(p[k](s) v[k])``. Since ``p`` solves
the walk's equations exactly, the defect is the rounding ``f[k]`` of each step, weighed by ``p[k]``,
and a term at the last iterate. The walk steps up from ``k`` at most ``1 / (1 - b)`` times on
average, which bounds the integral of that last ``p[k]``.

References
----------
Moret and Novati (2001), The computation of functions of matrices by truncated Faber series,
Numer. Funct. Anal. Optim. 22(5-6).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.transient.compiled_stepping import seconds, stepper_for
from sparsemc.solvers.transient.methods import uniformization
from sparsemc.solvers.transient.problem import Evolution, TransientProblem
from sparsemc.solvers.transient.stepping import Stepper
from sparsemc.solvers.transient.weights import DEEPEST, Windows, first_depth

NAME = "krylov"
#: Each ellipse is this much wider than the last, so that all failures cost less than a success.
_WIDENING = 3.0
#: A wider ellipse saves too little to be worth the risk of failing.
_WIDEST = 0.4
#: Growth beyond this factor seldom levels off.
_MOST_GROWTH = 1e3
#: The jumps that smooth a start, and those of a horizon that can spare them.
_SMOOTHING_JUMPS, _SMOOTHING_PAYS = 24.0, 2000.0
#: The steps of a first glance, and the jumps up to which a failed set-up would be felt.
_GLANCE_STEPS, _GLANCE_PAYS = 40, 20_000.0
#: Running backwards may cost this factor in accuracy.
_MOST_HANDICAP = 100.0
#: Without a bound: growth that costs no more than a digit, and decay that costs three.
_HARMLESS_GROWTH, _LEAST_LEFT = 10.0, 1e-3
#: For forecasts: the width that chains commonly need, and a common depth.
_USUAL_WIDTH, _USUAL_DEPTH = 0.1, 30.0
#: The weights of some ellipses, and a start on each, take this long on any chain. A reading
#: takes the second time, since it may turn out too small for their bound.
_FIXED_SECONDS = 1e-3, 3e-3
#: Starting with the depth for an answer this much smaller costs less than starting again.
_SPARE_DEPTH = 5.0


def solve(problem: TransientProblem, request: Request) -> Evolution:
    """The answer from the thinnest ellipse that gives it, which may be the disc."""
    found = on_ellipses(problem, request) if suits(problem, request) else None
    return found or replace(uniformization.solve(problem, request), method=NAME)


def suits(problem: TransientProblem, request: Request) -> bool:
    """Whether a bound in norm can serve, with room for the rounding of so long a horizon."""
    if problem.discrete or problem.entrywise(request):
        return False
    few_enough = forecast_steps(problem) <= uniformization.MOST_STEPS / _WIDENING
    return few_enough and _growth_allowed(problem, request) > 2


def least_share(problem: TransientProblem, request: Request) -> float:
    """The least answer, as a share of the most that it could be, that rounding leaves in reach."""
    least = _least_rounding(problem) * _handicap(problem)
    lacking = least - problem.relative_tolerance(request, 0.0)
    return lacking / request.rtol if request.rtol else 0.0


def forecast_steps(problem: TransientProblem) -> float:
    """The products that a success commonly takes, with the failures before it and the set-up."""
    return _USUAL_WIDTH * problem.jumps + 1.5 * math.sqrt(2 * _USUAL_DEPTH * problem.jumps) + 100


def forecast_seconds(problem: TransientProblem, request: Request) -> float:
    """The time that ``on_ellipses`` takes, or infinity unless it saves steps on the disc."""
    steps = forecast_steps(problem) if suits(problem, request) else math.inf
    saves = steps < uniformization.forecast_steps(problem, request)
    return seconds(problem, steps) + _FIXED_SECONDS[problem.readings] if saves else math.inf


def _momentum(width: float) -> float:
    return (1 - width) / (1 + width)


def _backward_handicap(problem: TransientProblem) -> float:
    """How many times more an error counts backwards, where a total has no ceiling."""
    if not problem.single_reading:
        return math.inf
    most = float(problem.heights[0]) * float(problem.spans[-1, 0])
    return most / float(problem.gains[-1, 0]) if most else 1.0


def _runs_forward(problem: TransientProblem) -> bool:
    """A single reward over a short time is iterated backwards, which needs no transposition."""
    short = problem.jumps <= _SMOOTHING_PAYS
    backward = short and _backward_handicap(problem) <= _MOST_HANDICAP
    return problem.start is not None and not backward


def _handicap(problem: TransientProblem) -> float:
    return _backward_handicap(problem) if problem.readings and not _runs_forward(problem) else 1.0


def momenta(jumps: float, depth: float) -> Iterator[float]:
    """The ``b`` of ever wider ellipses. On the first, the walk drifts a third of its spread."""
    width = min(math.sqrt(2 * depth / jumps) / 3, _WIDEST)
    while width <= _WIDEST:
        yield _momentum(width)
        width *= _WIDENING


def on_ellipses(
    problem: TransientProblem, request: Request, ladder: list[float] | None = None
) -> Evolution | None:
    """The answer within the tolerance, or ``None`` if no ellipse short of the disc gives it.

    ``ladder`` holds the momenta that are left to try, once the start has been smoothed.
    """
    depth = first_depth(problem, request) + _SPARE_DEPTH + math.log(_handicap(problem))
    growth = min(_growth_allowed(problem, request), _MOST_GROWTH)
    if ladder is None and _runs_forward(problem) and _grows_backwards(problem, request):
        return None
    may_smooth = ladder is None and problem.start is not None and problem.jumps > _SMOOTHING_PAYS
    ladder = ladder or list(momenta(max(problem.jumps, 1.0), depth))
    if not _runs_forward(problem) and ladder[-1] > _momentum(_WIDEST / 1.5):
        ladder.append(_momentum(_WIDEST))  # A failure needs no new set-up, so it costs little.
    while ladder:
        momentum, *ladder = ladder
        windows = Windows(problem, min(depth - math.log(1 - momentum), DEEPEST), momentum)
        if (run := expand(problem, request, windows, growth)) is None:
            if may_smooth and ladder:
                return _smoothed(problem, request, ladder)
            continue
        found = _bounded(*run, windows)
        if problem.excess(found, request) <= 1:
            request.stats["momentum"] = momentum
            return found
        # The size of the answer is now known, and with it the mass that may be misplaced.
        with np.errstate(divide="ignore", over="ignore"):
            room = request.allowed(found.scale) / (problem.mass * problem.gains)
        room = -float(problem.rates.largest(-np.min(room, initial=np.inf))) / _handicap(problem)
        growth = min(growth, room / _least_rounding(problem))
        if not growth > 1.5:
            return None
        depth = max(depth, _SPARE_DEPTH - math.log(room))
    return None


def _grows_backwards(problem: TransientProblem, request: Request) -> bool:
    """Whether even the widest ellipse fails at once, as it then does forwards too, as a rule."""
    if not problem.single_reading or problem.jumps > _GLANCE_PAYS:
        return False
    momentum, quiet = _momentum(_WIDEST), replace(request, progress=None)
    stepper = stepper_for(problem, quiet, problem.jumps, forward=False, momentum=momentum)
    return not stepper.advance_to(_GLANCE_STEPS, partial(stepper.has_grown, _MOST_GROWTH))


def _smoothed(problem: TransientProblem, request: Request, ladder: list[float]) -> Evolution | None:
    """Uniformize for a moment first. A sharp start makes iterates grow that a smooth one won't."""
    moment = 2.0 ** round(math.log2(_SMOOTHING_JUMPS / problem.fastest))  # Subtracts exactly.
    early = int(np.count_nonzero(problem.clock <= moment))
    head = replace(problem, times=np.union1d(problem.clock[:early], [moment]))
    quiet = replace(request, progress=None)
    laws = replace(problem.at(moment), rewards=())
    law = uniformization.solve(laws, quiet.within(_least_rounding(problem) / 8, UNIT_ROUNDOFF))
    rest = replace(problem, start=law.value[0], times=problem.clock[early:] - moment)
    late = on_ellipses(rest, request.within(0.9 * request.rtol, 0.9 * request.atol), ladder)
    if late is None:
        return None
    value, error = late.value, late.error + law.error[0] * rest.gains
    if early or problem.totals.any():
        near = uniformization.solve(head, quiet.within(request.rtol / 20, request.atol / 20))
        found = problem.joined(near, value, error, NAME)
    else:
        found = problem.found(value, error, NAME)
    return found if problem.excess(found, request) <= 1 else None


def unbounded(problem: TransientProblem, rtol: float) -> Any:
    """The vectors to about ``rtol`` in norm and with no bound, from a first vector of any sign."""
    request, forward = Request(), problem.start is not None
    depth = _SPARE_DEPTH / 2 - math.log(rtol)
    growth = min(max(rtol / _least_rounding(problem), _HARMLESS_GROWTH), _MOST_GROWTH)
    worthwhile = forecast_steps(problem) < problem.jumps + math.sqrt(2 * depth * problem.jumps)
    for momentum in [*(momenta(problem.jumps, depth) if worthwhile else ()), 0.0]:
        if run := expand(problem, request, Windows(problem, depth, momentum), growth):
            stepper, value = run
            if problem.norm(value[-1], forward=forward) > _LEAST_LEFT * stepper.first_norm:
                return value
            break
    # So little is left that only the disc keeps its digits.
    return expand(problem, request, Windows(problem, DEEPEST), growth)[1]  # type: ignore[index]


def expand(
    problem: TransientProblem, request: Request, windows: Windows, growth: float
) -> tuple[Stepper, Any] | None:
    """The stepper and the values, or ``None`` once an iterate grows by more than ``growth``."""
    last, forward = float(windows.right[-1]), _runs_forward(problem)
    stepper = stepper_for(problem, request, last, forward=forward, momentum=windows.momentum)
    grown = partial(stepper.has_grown, growth)
    if not problem.readings:
        with np.errstate(over="ignore", invalid="ignore"):
            value = stepper.weighted_sums(windows, last, grown)
        return None if grown() else (stepper, value)
    if not stepper.advance_to(last, grown):
        return None
    return stepper, windows.weigh(stepper.records[:, :-1], problem.totals, windows.left.size)


def _least_rounding(problem: TransientProblem) -> float:
    """About the share of the mass that rounding misplaces where nothing grows."""
    step = problem.rates.rounding(forward=_runs_forward(problem)) + 8 * UNIT_ROUNDOFF
    return 1.5 * step * max(problem.jumps, 30.0)


def _growth_allowed(problem: TransientProblem, request: Request) -> float:
    share = 1.0 if problem.likely_share else 0.0  # The most that the answer could be.
    tolerance = problem.relative_tolerance(request, share)
    return tolerance / _least_rounding(problem) / _handicap(problem)


def _misplaced(stepper: Stepper, norms: Vector, windows: Windows) -> Vector:
    """At each time, the integral of the defect's norm, and the effect of the weights left out."""
    b, last = windows.momentum, windows.right.astype(np.int64)
    older = np.concatenate([[0.0, 2 * norms[0]], norms[1:-1]])
    step = stepper.rounding + stepper.problem.rates.exit_rounding + UNIT_ROUNDOFF
    faults = step * ((1 + b) * norms + b * older)
    summed = windows.integrated_series(faults)[:, np.newaxis]
    rounding = windows.weigh(summed, [False], last.size)[:, 0]
    # In tails: 4 for the last iterate, 4 for the start of Miller's method, 4 for normalising.
    tails = 12 * windows.tail / (1 - b) * np.maximum.accumulate(norms)[last]
    return 1.01 * (rounding + tails)


def _bounded(stepper: Stepper, value: Any, windows: Windows) -> Evolution:
    problem, records, b = stepper.problem, stepper.records, windows.momentum
    norms = records[:, -1]
    misplaced, largest = _misplaced(stepper, norms, windows), norms.max()
    summing = windows.rounding + UNIT_ROUNDOFF * (windows.right + 2 / (1 - b))
    if not problem.rewards:
        return problem.found(value, misplaced + summing * largest, NAME)
    # Beside the rounding, underflow counts only where the times themselves are near it.
    lost = 2 * _MOST_GROWTH / (1 - b) * stepper.underflow(windows)
    if problem.start is None:
        error = (misplaced + summing * largest)[:, np.newaxis] * problem.spans
        return problem.found(value, error + lost, NAME)
    # Readings are rounded at the size of the iterates, which may cancel in the weighted sum.
    terms = np.abs(records[:, :-1])
    reader = problem.heights if stepper.forward else problem.mass
    gains = problem.gains if stepper.forward else problem.spans * reader
    error = misplaced[:, np.newaxis] * gains
    error += summing[:, np.newaxis] * windows.weigh(terms, problem.totals, summing.size)
    error += problem.spans * stepper.reading_rounding * largest * reader
    error += problem.spans * 12 * windows.tail / (1 - b) * terms.max(axis=0)
    return problem.found(value, error + lost, NAME)
