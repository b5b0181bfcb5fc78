"""Keep rewards away from the ends of the range of doubles, and tell true zeros from underflow.

Each method adds what it may lose to underflow to its error (see ``Horizon.underflow``). That term
is negligible if the rewards and the start are of moderate size, so extreme ones are first
multiplied by powers of 2. The term also makes the error of an answer 0 positive, and is removed
where the graph shows that 0 is exact. On a reward that has died out, it gives way to a bound from
the rate of decay.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sparsemc.core.request import UNDERFLOW, Request
from sparsemc.core.sparse_rates import SparseRates
from sparsemc.kernels.arrays import SMALLEST, Mask, Vector
from sparsemc.solvers.transient.focus import Solver
from sparsemc.solvers.transient.horizon import Evolution, Horizon, Reward

#: Sizes within this power of 2 of the ideal one are left alone.
_MODERATE = 64
#: No reward or total is scaled beyond this power of 2, which leaves room for sums.
_GREATEST = 960
#: An error below this share of the most that an answer can be is put down to underflow. Squaring
#: loses more than ``UNDERFLOW`` where the jumps are very many.
_FAINT = 1e-150
#: Decay is measured over one of so many equal parts of the time, where it does not yet underflow.
_PARTS = 4


def solve_scaled(horizon: Horizon, request: Request, solve: Solver) -> Evolution:
    """The answer of ``solve``, which is given rewards and a start of moderate size."""
    if not horizon.rewards:
        return solve(horizon, request)
    if horizon.start is not None and horizon.heights.max() > 2.0**_MODERATE:
        # What is never earned would set the scale for all that is.
        met = horizon.rates.reachable(horizon.start > 0, forward=True)
        earned = tuple(replace(r, vector=r.vector * met) for r in horizon.rewards)
        horizon = replace(horizon, rewards=earned)
    found = _with_exact_zeros(horizon, _rescaled(horizon, request, solve))
    return _with_decay(horizon, found, request, solve)


def _rescaled(horizon: Horizon, request: Request, solve: Solver) -> Evolution:
    powers = _reward_powers(horizon)
    start_power = -math.frexp(horizon.mass)[1] if horizon.mass < 2.0**-_MODERATE else 0
    if not (start_power or powers.any()):
        return solve(horizon, request)
    pairs = zip(horizon.rewards, powers, strict=True)
    scaled = replace(
        horizon,
        start=None if horizon.start is None else np.ldexp(horizon.start, start_power),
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


def _reward_powers(horizon: Horizon) -> Any:
    """For each reward, the power of 2 that puts both it and its total well above underflow."""
    sizes, time = np.frexp(horizon.heights)[1], math.frexp(horizon.clock[-1])[1] * horizon.totals
    ideal, greatest = np.maximum(-time, 0), _GREATEST - np.maximum(time, 0)
    moderate = (np.abs(sizes - ideal) <= _MODERATE) & (sizes <= greatest)
    wanted = np.minimum(ideal + _MODERATE, greatest)
    return np.where(moderate | (horizon.heights == 0), 0, wanted - sizes)


def _underflowed(horizon: Horizon, found: Evolution) -> Mask:
    """The answers 0 whose error is all underflow. Only these are worth a search of the graph."""
    return (found.scale == 0) & (found.error <= horizon.underflow(_FAINT))


def _with_exact_zeros(horizon: Horizon, found: Evolution) -> Evolution:
    """``found`` with an error of 0 where it is provably 0, and a positive one elsewhere."""
    error = found.error
    error += 2 * SMALLEST  # The last operation on a value, and that on its error.
    doubtful = _underflowed(horizon, found)
    for j, reward in enumerate(horizon.rewards):
        column = np.s_[:, j] if horizon.readings else np.s_[:, :]
        if horizon.heights[j] == 0:
            found.value[column] = error[column] = 0.0
        elif isinstance(horizon.rates, SparseRates) and doubtful[column].any():
            size_error = error[column if reward.absolute is None else np.s_[:, reward.absolute]]
            exact = size_error < _least_positive(horizon, reward.vector) / 2
            if (doubtful[column] & ~exact).any():
                exact |= _never_earned(horizon, reward.vector)
            error[column][doubtful[column] & exact & (found.value[column] == 0)] = 0.0
    return found


def _with_decay(horizon: Horizon, found: Evolution, request: Request, solve: Solver) -> Evolution:
    """``found`` with a closer bound on each reward that has died out and misses the tolerance.

    Take the states that lie on a path from the start to the reward. The chain never comes back to
    them once it has left. If from each of them it stays for a time ``s`` with probability at most
    ``p``, the mean reward from time ``k s`` on is at most ``p**k`` times the greatest reward.
    """
    rates, start = horizon.rates, horizon.start
    if start is None or not isinstance(rates, SparseRates):
        return found
    missed = _underflowed(horizon, found) & (found.error > max(request.atol, UNDERFLOW))
    for j in np.flatnonzero(missed.any(axis=0) & ~horizon.totals):
        rows = np.flatnonzero(missed[:, j])
        first = horizon.times[rows[:1]]
        part = first // _PARTS if horizon.discrete else np.nextafter(first / _PARTS, 0)
        if part[0] == 0:
            continue
        between = rates.reachable(horizon.rewards[j].vector != 0, forward=False)
        between &= rates.reachable(start > 0, forward=True)
        staying = Horizon(rates, horizon.loops, None, part, (Reward(between.astype(np.float64)),))
        stays = solve(staying, request.within(1e-3, 0.0))
        if stays.proved:
            p = (stays.value + stays.error).max(where=between, initial=0.0)
            root = p * (horizon.mass * horizon.heights[j]) ** (1 / _PARTS)
            bound = 1.01 * root**_PARTS + 2 * SMALLEST
            found.error[rows, j] = np.fmin(found.error[rows, j], bound)
    return found


def _least_positive(horizon: Horizon, reward: Vector) -> Any:
    """For each time, a number that the answer for ``abs(reward)`` is at least, unless it is 0.

    A DTMC's answer is a sum over paths of up to ``t`` steps, and none has a smaller term.
    """
    if horizon.loops is None:
        return 0.0

    def log_least(values: Vector) -> float:
        return math.log(values.min(initial=1.0, where=values > 0))

    step = min(log_least(horizon.rates.assembled().rows.data), log_least(horizon.loops))
    start = 0.0 if horizon.start is None else log_least(horizon.start)
    least_reward = math.log(np.abs(reward[reward != 0]).min())
    with np.errstate(over="ignore"):
        least = np.exp(start + step * horizon.clock + least_reward)
    return least if horizon.readings else least[:, np.newaxis]


def _never_earned(horizon: Horizon, reward: Vector) -> Mask | bool:
    """Whether no path leads to the reward: from the start, or else from each state."""
    if horizon.start is None:
        return ~horizon.rates.reachable(reward != 0, forward=False)
    return not reward[horizon.rates.reachable(horizon.start > 0, forward=True)].any()
