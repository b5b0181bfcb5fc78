"""The cycle of a system under birth shocks that is never replaced before it fails."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from sparsemc.errors import ModelError
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability.shocks.birth_shocks.cycle import SURCHARGE_ROUNDINGS, Costs, Cycle
from sparsemc.reliability.shocks.by_level import price
from sparsemc.reliability.shocks.levels import Levels, mean_of
from sparsemc.solvers.lifetimes.series import FLOOR

#: The level, and the age in mean gaps, that stand in for infinity.
FAR = 2**40
#: A cost rate that grows by this factor from there to twice as far is taken to be unbounded.
GROWING = 1.001
#: So is a cost that grows by this factor at ages that hardly any system reaches.
_DIVERGING = 1.25


class Never(NamedTuple):
    length: Bounded
    cost: Bounded
    rate: Bounded
    proved: bool


def run_to_failure(
    levels: Levels, costs: Costs, unplanned: float, cycle_until: Callable[[float], Cycle]
) -> Never:
    """Sum over the levels, which needs no time: ``J = (R1 + sum_k visits_k cost_k) / mean``."""
    if levels.may_last():
        never = _without_end(levels, costs)
        if never.proved and not any(part.beyond(FAR) for part in costs):
            return _with_early_costs(never, levels, costs, unplanned)
        return never
    count, length, exact = levels.settled(None, *costs)
    if length.value == math.inf:
        return _without_end(levels, costs, count)
    count, cost, exact_cost = levels.settled(partial(_per_visit, levels, costs), *costs)
    if cost.value == math.inf:
        return Never(length, cost, cost, False)
    ageless = not costs.split(levels.survival(count))[1]
    if not ageless:
        cycle = cycle_until(math.inf)
        aged = cycle.aged(cycle.end * np.array([1.0, 2.0]))
        if aged.value[1] > _DIVERGING * aged.value[0] > 0:
            return Never(length, Bounded.of(math.inf), Bounded.of(math.inf), False)
        cost = cost + aged[1]
    cost = cost + unplanned
    return Never(length, cost, cost / length, exact and exact_cost and ageless)


def _per_visit(levels: Levels, costs: Costs, count: int) -> Bounded:
    """What a visit to each level costs, but for functions of age."""
    survive = levels.survival(count)
    running, repair = np.split(costs.split(survive)[0], 2)
    surcharge = Bounded.rounded(np.array(costs.surcharge.first(count)), SURCHARGE_ROUNDINGS)
    return levels.means(count)[0] * running + Bounded.of(survive) * repair + surcharge


def _with_early_costs(never: Never, levels: Levels, costs: Costs, unplanned: float) -> Never:
    """A life that goes on for ever in a level that is free has a finite cost all the same."""
    count = int(levels.exact(*costs))
    early = levels.limited(count - 1)  # It spends the same if it ends in that level, for free.
    spent = run_to_failure(early, costs, 0.0, lambda _: Cycle(early, costs, count, FLOOR))
    failing = levels.reach(count) * (Bounded.of(np.ones(count)) - levels.survival(count))
    return never._replace(cost=spent.cost + failing.sum() * unplanned, proved=spent.proved)


def _without_end(levels: Levels, costs: Costs, far: int = FAR) -> Never:
    """A life of infinite mean is spent in ever later levels, so their cost rate is the limit."""
    endless = Bounded.of(math.inf)
    try:
        near, further = (_rate_in(levels, costs, k) for k in (far // 2, far))
    except (ModelError, OverflowError):  # The costs or the rate of shocks outgrow the doubles.
        return Never(endless, endless, endless, False)
    if further.value > GROWING * near.value:
        return Never(endless, endless, endless, False)
    exact = levels.exact(*costs) < math.inf and not any(callable(c.beyond(far)) for c in costs)
    return Never(endless, endless, further.widened(abs(further.value - near.value)), exact)


def _rate_in(levels: Levels, costs: Costs, k: int) -> Bounded:
    gap = mean_of(levels.gaps.beyond(k))
    age = k * gap.value
    return price(costs.repair.beyond(k), age) / gap + price(costs.running.beyond(k), age)
