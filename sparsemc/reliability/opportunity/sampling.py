"""Simulated cycles of opportunity-based replacement, with the laws as the user gave them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.reliability.opportunity.laws import GeneralLaw

#: Draws in one batch: enough to hide the cost of calling a law.
_BATCH = 2**16
#: A simulation of more draws than this would take hours.
_MOST_DRAWS = 1e11
#: The paper stops its bisection when the marginal cost is within this share of the cost rate.
_BALANCED = 0.01
#: Steps of that search: enough to double up from any start and then to halve down to rounding.
_MOST_STEPS = 100


def passage(law: GeneralLaw, ends: Vector, rng: np.random.Generator) -> tuple[Vector, Vector]:
    """For each of ``ends``, the renewals of a new process up to it, and the first one after."""
    if (draws := ends.sum() / law.mean) > _MOST_DRAWS:
        raise ModelError(f"This needs {draws:.1g} draws. Simulate fewer cycles or a lower limit.")
    counts, clocks, going = np.zeros(ends.size), np.zeros(ends.size), np.arange(ends.size)
    while going.size:
        needed = math.ceil((ends[going] - clocks[going]).mean() / law.mean) + 1
        width = max(min(needed, _BATCH // going.size), 1)
        gaps = law.sample(going.size * width, rng).reshape(going.size, width)
        times = clocks[going, None] + gaps.cumsum(axis=1)
        inside = np.count_nonzero(times <= ends[going, None], axis=1)
        counts[going] += inside
        clocks[going] = times[np.arange(going.size), np.minimum(inside, width - 1)]
        going = going[inside == width]
    return counts, clocks


def lengths(gaps: GeneralLaw | None, limit: float, cycles: int, rng: np.random.Generator) -> Vector:
    """The lengths of cycles with this control limit."""
    limits = np.full(cycles, limit)
    return limits if gaps is None else passage(gaps, limits, rng)[1]


def bisect(balance: Callable[[float], float], start: float, scale: float) -> float:
    """A limit at which ``balance``, the share by which η exceeds the cost rate, is about 0."""
    low, high, limit = 0.0, math.inf, start
    for _ in range(_MOST_STEPS):
        if abs(excess := balance(limit)) < _BALANCED:
            break
        low, high = (limit, high) if excess < 0 else (low, limit)
        limit = (low + high) / 2 if high < math.inf else 2 * limit + scale
    return limit
