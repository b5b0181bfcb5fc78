"""How far the error of a start can move an answer.

The true start ``p`` is a law within ``e = chain.start_error`` of the stored one ``q``, in the
1-norm. So ``p`` arises from ``q`` by moving a mass of at most ``e / 2``, and that may go to any
state, even one that ``q`` never leads to. Each rule bounds the change in one kind of answer.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sparsemc.core.classes import closed_classes, partition
from sparsemc.core.parts import ChainParts
from sparsemc.core.result import Result
from sparsemc.core.rewards import reward_rates
from sparsemc.core.selection import initial_law
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.rounding import SMALLEST, UNIT_ROUNDOFF
from sparsemc.queries.question import Solved

#: Exceeds how far a stored law's sum is from 1, plus the rounding of a reward under ``|p - q|``.
_SUM_ROUNDING = 128 * UNIT_ROUNDOFF
#: Covers the rounding of a bound, and of a sum of probabilities over up to 2**32 states.
_SAFE = 1 + 1e-6
#: The accuracy of an answer that only goes into a bound.
ROUGH = 0.01


def of_mean(chain: ChainParts, least: Any, most: Any) -> Any:
    """For an answer ``p @ v``, where each state's own answer ``v`` is from ``least`` to ``most``.

    With ``c`` midway, ``(p - q) @ v = (p - q) @ (v - c) + c * (1 - sum(q))``. The first term is
    at most ``e * (most - least) / 2``. The second is rounding, and ``|1 - sum(q)| <= e`` too.
    """
    e = chain.start_error if chain.start_error < 2 else 2.0
    rounding = min(e, _SUM_ROUNDING) * np.maximum(np.abs(least), np.abs(most))
    return _SAFE * (e * (most / 2 - least / 2) + rounding) + 4 * SMALLEST


def of_probability(solved: Solved) -> Any:
    """Each state's own answer is from 0 to 1."""
    return of_mean(solved.chain, 0.0, 1.0)


def of_law(solved: Solved) -> Any:
    """The answer is ``p K`` for a stochastic ``K``, and its 1-norm is a mean of signs."""
    return of_mean(solved.chain, -1.0, 1.0)


def of_long_run_law(solved: Solved) -> Any:
    """A chain with one closed class forgets its start."""
    return 0.0 if closed_classes(solved.chain.rates)[1] == 1 else of_law(solved)


def of_long_run_reward(solved: Solved) -> Any:
    """The same. With several, a state's own answer is a mean of the rewards in closed classes."""
    chain = solved.chain
    label, count = closed_classes(chain.rates)
    earned = reward_rates(chain, solved.arguments["reward"])[label >= 0]
    return 0.0 if count == 1 else of_mean(chain, *_extremes(chain, earned, earned))


def of_reward_at(solved: Solved) -> Any:
    """Each state's own answer is a mean of the rewards."""
    earned = reward_rates(solved.chain, solved.arguments["reward"], with_jumps=False)
    return of_mean(solved.chain, *_extremes(solved.chain, earned, earned))


def of_reward_up_to(solved: Solved, times: Any) -> Any:
    """A path earns between the least and the greatest rate until ``t``, and 0 beyond a target."""
    earned = reward_rates(solved.chain, solved.arguments["reward"])
    if solved.arguments.get("target") is not None:
        earned = np.append(earned, 0.0)
    with np.errstate(over="ignore"):
        return times * of_mean(solved.chain, *_extremes(solved.chain, earned, earned)) + SMALLEST


def of_total(solved: Solved, on_chain: Callable[..., Result]) -> Any:
    """A time or total until a target has no bound beforehand, so it is solved from all states.

    If some state can miss the target, the answer is infinite exactly where the start has mass on
    such states. That is certain if ``q`` has more than ``e / 2`` there, and otherwise open.
    """
    chain, size = solved.chain, abs(solved.result.value)
    rough = solved.request.within(ROUGH, ROUGH * size if size < math.inf else 0.0)
    try:
        own = on_chain(chain, rough, **{**solved.arguments, "all_states": True})
    except ConvergenceError as missed:
        own = missed.result
    except ModelError:  # The states out of reach may not fit in memory, or suit a forced method.
        return math.inf
    if chain.rates.largest(not np.isfinite(own.value + own.error).all()):
        endless = initial_law(chain)[(own.value == math.inf) & (own.error == 0)]
        return 0.0 if _stays_positive(chain, chain.rates.total(endless.sum())) else math.inf
    return of_mean(chain, *_extremes(chain, own.value - own.error, own.value + own.error))


def of_quasi_stationary(solved: Solved) -> Any:
    """The law is not linear in the start: any mass at all on a slower class changes it wholly.

    Without a tie, which a proved answer rules out, it depends only on which states outside the
    closed classes are in reach. So it stands if all are, from classes that must keep some mass.
    Otherwise only the greatest distance between two laws is certain.
    """
    chain = solved.chain
    rates = chain.rates.assembled()
    classes = partition(rates)
    kept = _stays_positive(chain, np.bincount(classes.label, initial_law(chain)))
    settled = rates.reachable(kept[classes.label], forward=True) | classes.closed[classes.label]
    one_class = np.count_nonzero(~classes.closed) == 1  # Then there can be no tie.
    return 0.0 if (solved.result.proved or one_class) and settled.all() else 2.0


def _stays_positive(chain: ChainParts, mass: Any) -> Any:
    """Whether the true start must have some mass on a set where the stored one has ``mass``."""
    return mass > _SAFE * (chain.start_error / 2 + _SUM_ROUNDING)


def _extremes(chain: ChainParts, lower: Any, upper: Any) -> tuple[float, float]:
    largest = chain.rates.largest
    return -largest(-lower.min(initial=math.inf)), largest(upper.max(initial=-math.inf))
