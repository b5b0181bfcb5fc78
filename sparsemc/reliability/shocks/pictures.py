"""The curves that the papers draw, over ranges that suit the model."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from sparsemc.core.display.curves import Curves, Mark
from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type import PhaseType

if TYPE_CHECKING:
    from sparsemc.reliability.shocks.birth.age_replacement import AgeReplacement
    from sparsemc.reliability.shocks.birth.model import BirthShocks
    from sparsemc.reliability.shocks.runs.wear import WearAndShocks

_POINTS = 240
#: A life is drawn until this share of systems is left.
_LEFT = 1e-3
#: The accuracy of a drawn curve.
_RTOL = 1e-5
#: The shock counts whose intensities are drawn, and the shocks shown of a life without end.
_COUNTS, _SHOWN_SHOCKS = (0, 1, 2, 5, 10), 20


def _up_to(end: float) -> Vector:
    return np.linspace(0, end, _POINTS + 1)


def life_curves(life: PhaseType, which: str = "") -> list[Curves]:
    """``which`` ends the titles, where a model has several lives."""
    t = _up_to(life.isf(_LEFT))
    return [
        Curves(f"Survival{which}", "time", "probability", t, {"survival": life.sf(t)}),
        Curves(f"Hazard{which}", "time", "failures per unit time", t, {"hazard": life.hazard(t)}),
    ]


def _span(shocks: BirthShocks) -> float:
    if shocks._levels.may_last():
        return float(shocks._levels.means(_SHOWN_SHOCKS)[0].value.sum())
    return float(shocks.lifetime.isf(_LEFT))


def birth_curves(shocks: BirthShocks, which: str = "") -> list[Curves]:
    life = [] if shocks._levels.may_last() else life_curves(shocks.lifetime, which)
    counts = [k for k in _COUNTS if k < shocks._levels.count]
    t = _up_to(min(_span(shocks), 4 * shocks.shock_time(counts[-1] + 1).isf(_LEFT)))
    lines = {f"after {k} shock{'s' * (k != 1)}": shocks.intensity(k, t) for k in counts}
    return [*life, Curves("Intensity", "time", "shocks per unit time", t, lines)]


def age_curves(policy: AgeReplacement) -> list[Curves]:
    best = policy.optimize(rtol=_RTOL)
    never, finite = best.stats["run_to_failure"], best.policy < math.inf
    ages = _up_to(max(_span(policy._shocks), 1.5 * best.policy if finite else 0))[1:]
    cost = policy.cost_rate(ages, rtol=_RTOL)
    marks = [Mark("best age", best.policy, best.value)] * finite
    marks += [Mark("run to failure", math.inf, never)] * (never < math.inf)
    # The pole at age 0 would flatten the rest.
    depth = max(np.median(cost.value), cost.value[-1]) - best.value or abs(best.value) or 1.0
    shown = (best.value - depth / 4, best.value + 3 * depth)
    level = np.full(ages.size, policy._planned)
    lines = {"Q": policy.optimality(ages, rtol=_RTOL), "planned cost": level}
    return [
        Curves("Cost rate", "age", "cost per unit time", ages, {"J": cost}, marks, y_range=shown),
        Curves("Optimality function", "age", "cost", ages, lines),
        *birth_curves(policy._shocks, " without a planned age"),
    ]


def wear_curves(system: WearAndShocks, max_failures: int) -> list[Curves]:
    best = system.optimize(max_failures, rtol=_RTOL)
    (L, N), counts = best.policy, 1 + np.arange(max_failures)
    drawn = np.unique([max(N // 2, 1), N, (N + max_failures) // 2, max_failures])
    limits = _up_to(1.5 * system.working_time(math.inf, max_failures, rtol=_RTOL).value)[1:]
    profits = system.profit_rate(limits, drawn[:, None], rtol=_RTOL).value
    lines = {f"N = {count}": row for count, row in zip(drawn, profits, strict=True)}
    depth = best.value - min(np.quantile(profits, 0.15), profits[:, -1].min()) or 1.0
    shown = (best.value - 1.5 * depth, best.value + depth / 4)
    by_count = {f"L = {L:.4g}": system.profit_rate(L, counts, rtol=_RTOL)}
    name, unit = f"best: L = {L:.4g}, N = {N}", "profit per unit time"
    at_limit, at_count = [Mark(name, L, best.value)], [Mark(name, N, best.value)]
    return [
        Curves("Profit against L", "working time L", unit, limits, lines, at_limit, y_range=shown),
        Curves("Profit against N", "failures N", unit, counts, by_count, at_count),
        *life_curves(system.operating_time(1), " under wear and shocks"),
    ]
