"""The marginal cost at ages so late that survival underflows, from the law of the survivors."""

from __future__ import annotations

import math

import numpy as np

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.reliability.shocks.birth_shocks.cycle import Costs
from sparsemc.reliability.shocks.by_level import at_ages
from sparsemc.reliability.shocks.levels import MOST_LEVELS, Levels, phases_of
from sparsemc.solvers.lifetimes.tails import Tails

#: The relative error that a ratio of two tails is taken to have.
_ROUNDING = 2**16 * UNIT_ROUNDOFF
#: Levels are doubled until that changes the log of survival by less than this share.
_UNCHANGED = 1e-12


def late_rates(levels: Levels, costs: Costs, count: int, ages: Vector) -> tuple[Bounded, Bounded]:
    """The hazard, and the rate of running and repair costs, of a system that works at each age.

    The survivors may have got further than ``count`` levels. The errors are estimates.
    """
    before = np.full((3, ages.size), math.inf)
    while True:
        levels.log_reach(count)
        count = int(min(count, exact := levels.exact(*costs)))
        found = _on_levels(levels, costs, count, ages)
        change = np.abs(found - before) if count < exact else 0 * found
        margin = _UNCHANGED * np.abs(found[0])
        blind = (margin > 1) & (count < exact)  # To the powers of the age that levels add.
        settled = (change[0] <= margin) & ~blind
        if (settled | blind).all() or count >= MOST_LEVELS:
            error = np.where(settled, change + _ROUNDING * found, math.inf)
            return Bounded(found[1], error[1]), Bounded(found[2], error[2])
        count, before = 2 * count, found


def _on_levels(levels: Levels, costs: Costs, count: int, ages: Vector) -> Vector:
    """Rows of the log of survival, the hazard and the cost rate, on the first levels."""
    survive = levels.survival(count)
    numbers, functions = costs.split(survive)
    paying = np.append(np.ones(count), survive)
    ladder = levels.cut(count, *costs)
    phases = phases_of(ladder)
    life = Tails(phases.rates, phases.start)
    spending = np.zeros(ages.size)
    for rows in np.split(np.arange(ages.size), ages.size if functions else 1):
        for function, name, places in functions:
            numbers[places] = at_ages(function, ages[rows], name)
        prices = numbers * paying + costs.surcharges(count)
        if (observable := ladder.spread(prices[None, :]).toarray()[0]).any():
            spending[rows] = Tails(phases.rates, phases.start, flow=observable).hazard(ages[rows])
    return np.array([life.log_mass(ages), life.hazard(ages), spending])
