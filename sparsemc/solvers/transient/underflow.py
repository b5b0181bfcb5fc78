"""Keep rewards away from the ends of the range of doubles, and tell true zeros from underflow.

Each method adds what it may lose to underflow to its error (see ``TransientProblem.underflow``).
That term is negligible if the rewards and the start are of moderate size, so extreme ones are first
multiplied by powers of 2. The term also makes the error of an answer 0 positive, and is removed
where the graph shows that 0 is exact. On a reward that has died out, it gives way to a bound from
the rate of decay.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemc.core.rates import SparseRates
from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.numerics.rounding import SMALLEST
from sparsemc.solvers.transient.problem import Evolution, Reward, Solver, TransientProblem

#: Sizes within this power of 2 of the ideal one are left alone.
_MODERATE = 64
#: No reward or total is scaled beyond this power of 2, which leaves room for sums.
_GREATEST = 960
#: An error below this share of the most that an answer can be is put down to underflow. Squaring
#: loses more than ``UNDERFLOW`` where the jumps are very many.
_FAINT = 1e-150
#: Decay is measured over one of so many equal parts of the time, where it does not yet underflow.
_PARTS = 4


def solve_scaled(problem: TransientProblem, request: Request, solve: Solver) -> Evolution:
    """The answer of ``solve``, which is given rewards and a start of moderate size."""
    if not problem.rewards:
        return solve(problem, request)
    if problem.start is not None and problem.heights.max() > 2.0**_MODERATE:
        # What is never earned would set the scale for all that is.
        met = problem.rates.reachable(problem.start > 0, forward=True)
        earned = tuple(replace(r, vector=r.vector * met) for r in problem.rewards)
        problem = replace(problem, rewards=earned)
    found = _with_exact_zeros(problem, _rescaled(problem, request, solve))
    return _with_decay(problem, found, request, solve)


def _rescaled(problem: TransientProblem, request: Request, solve: Solver) -> Evolution:
    powers = _reward_powers(problem)
    start_power = -math.frexp(problem.mass)[1] if problem.mass < 2.0**-_MODERATE else 0
    if not (start_power or powers.any()):
        return solve(problem, request)
    pairs = zip(problem.rewards, powers, strict=True)
    scaled = replace(
        problem,
        start=None if problem.start is None else np.ldexp(problem.start, start_power),
        rewards=tuple(replace(r, vector=np.ldexp(r.vector, power)) for r, power in pairs),
    )
    powers += start_power
    with np.errstate(over="ignore"):
        atol = min(float(np.ldexp(max(request.atol, UNDERFLOW), powers.min())), 1 / UNDERFLOW)
    found = solve(scaled, request.within(request.rtol, atol))
    with np.errstate(over="ignore"):
        error = found.error + scaled.underflow(SMALLEST)  # Of the rewards that were scaled down.
        value, error, scale = (np.ldexp(x, -powers) for x in (found.value, error, found.scale))
    error[np.isinf(value)] = np.inf
    return replace(found, value=value, error=error, scale=scale)


def _reward_powers(problem: TransientProblem) -> Any:
    """For each reward, the power of 2 that puts both it and its total well above underflow."""
    sizes, time = np.frexp(problem.heights)[1], math.frexp(problem.clock[-1])[1] * problem.totals
    ideal, greatest = np.maximum(-time, 0), _GREATEST - np.maximum(time, 0)
    moderate = (np.abs(sizes - ideal) <= _MODERATE) & (sizes <= greatest)
    wanted = np.minimum(ideal + _MODERATE, greatest)
    return np.where(moderate | (problem.heights == 0), 0, wanted - sizes)


def _underflowed(problem: TransientProblem, found: Evolution) -> Mask:
    """The answers 0 whose error is all underflow. Only these are worth a search of the graph."""
    return (found.scale == 0) & (found.error <= problem.underflow(_FAINT))


def _with_exact_zeros(problem: TransientProblem, found: Evolution) -> Evolution:
    """``found`` with an error of 0 where it is provably 0, and a positive one elsewhere."""
    error = found.error
    error += 2 * SMALLEST  # The last operation on a value, and that on its error.
    doubtful = _underflowed(problem, found)
    for j, reward in enumerate(problem.rewards):
        column = np.s_[:, j] if problem.readings else np.s_[:, :]
        if problem.heights[j] == 0:
            found.value[column] = error[column] = 0.0
        elif isinstance(problem.rates, SparseRates) and doubtful[column].any():
            size_error = error[column if reward.absolute is None else np.s_[:, reward.absolute]]
            exact = size_error < _least_positive(problem, reward.vector) / 2
            if (doubtful[column] & ~exact).any():
                exact |= _never_earned(problem, reward.vector)
            error[column][doubtful[column] & exact & (found.value[column] == 0)] = 0.0
    return found


def _with_decay(
    problem: TransientProblem, found: Evolution, request: Request, solve: Solver
) -> Evolution:
    """``found`` with a closer bound on each reward that has died out and misses the tolerance.

    Take the states that lie on a path from the start to the reward. The chain never comes back to
    them once it has left. If from each of them it stays for a time ``s`` with probability at most
    ``p``, the mean reward from time ``k s`` on is at most ``p**k`` times the greatest reward.
    """
    rates, start = problem.rates, problem.start
    if start is None or not isinstance(rates, SparseRates):
        return found
    missed = _underflowed(problem, found) & (found.error > max(request.atol, UNDERFLOW))
    for j in np.flatnonzero(missed.any(axis=0) & ~problem.totals):
        rows = np.flatnonzero(missed[:, j])
        first = problem.times[rows[:1]]
        part = first // _PARTS if problem.discrete else np.nextafter(first / _PARTS, 0)
        if part[0] == 0:
            continue
        between = rates.reachable(problem.rewards[j].vector != 0, forward=False)
        between &= rates.reachable(start > 0, forward=True)
        staying = TransientProblem(
            rates, problem.loops, None, part, (Reward(between.astype(np.float64)),)
        )
        stays = solve(staying, request.within(1e-3, 0.0))
        if stays.proved:
            p = (stays.value + stays.error).max(where=between, initial=0.0)
            # Roots keep the product within range, whatever the sizes of its factors.
            root = min(p, 1.0) * problem.mass ** (1 / _PARTS) * problem.heights[j] ** (1 / _PARTS)
            with np.errstate(over="ignore"):
                bound = 1.01 * root**_PARTS + 2 * SMALLEST + np.abs(found.value[rows, j])
            found.error[rows, j] = np.fmin(found.error[rows, j], bound)
    return found


def _least_positive(problem: TransientProblem, reward: Vector) -> Any:
    """For each time, a number that the answer for ``abs(reward)`` is at least, unless it is 0.

    A DTMC's answer is a sum over paths of up to ``t`` steps, and none has a smaller term.
    """
    if problem.loops is None:
        return 0.0

    def log_least(values: Vector) -> float:
        return math.log(values.min(initial=1.0, where=values > 0))

    step = min(log_least(problem.rates.assembled().rows.data), log_least(problem.loops))
    start = 0.0 if problem.start is None else log_least(problem.start)
    least_reward = math.log(np.abs(reward[reward != 0]).min())
    with np.errstate(over="ignore"):
        least = np.exp(start + step * problem.clock + least_reward)
    return least if problem.readings else least[:, np.newaxis]


def _never_earned(problem: TransientProblem, reward: Vector) -> Mask | bool:
    """Whether no path leads to the reward: from the start, or else from each state."""
    if problem.start is None:
        return ~problem.rates.reachable(reward != 0, forward=False)
    return not reward[problem.rates.reachable(problem.start > 0, forward=True)].any()
