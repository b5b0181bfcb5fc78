"""The hazard and the cost rate of a system under birth shocks, as its age grows without end.

Both are means under the quasi-stationary law of the levels. Where functions of the level keep the
levels from repeating, the survivors either linger in early levels or drift to ever later ones,
whichever they leave more slowly. The limit is then extrapolated from three far levels, and that of
a cost that depends on age from three far ages. The errors are estimates.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sparsemc.core.request import ENTRYWISE_STATES
from sparsemc.errors import ConvergenceError, ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type import PhaseType
from sparsemc.phase_type.phases import Phases
from sparsemc.queries.quasi_stationary import quasi_stationary
from sparsemc.reliability.shocks.birth_shocks.cycle import Costs
from sparsemc.reliability.shocks.birth_shocks.run_to_failure import FAR, GROWING
from sparsemc.reliability.shocks.by_level import price
from sparsemc.reliability.shocks.levels import LATE, Levels, ladder_of, phases_of

#: The accuracy of the survivors' law, and the change at which more levels are of no use.
_RTOL = 1e-11
#: The levels that are tried first where they do not repeat, and the most that are ever built.
_FIRST_LEVELS, _MOST_LEVELS = 64, 2**16
#: Two far levels whose rates differ by this share are alike.
_ALIKE = 1e-6


class _Survivors(NamedTuple):
    """The mass and the outflow of some levels under their quasi-stationary law."""

    numbers: Sequence[int]
    survive: Vector
    mass: Bounded
    outflow: Bounded
    decay: float
    slowest_rate: float

    @classmethod
    def of(cls, levels: Levels, numbers: Sequence[int], *, repeating: bool) -> _Survivors:
        gaps, survive = zip(*map(levels.level, numbers), strict=True)
        ladder = ladder_of(list(gaps), np.append(survive[:-1], survive[-1] * repeating))
        phases, within = phases_of(ladder), ladder.within
        # A last level that never fails would be a closed class. An even leak changes no law.
        shift = float(within.exit.min()) * (ladder.survive[-1] == 1)
        if shift:
            phases = Phases.of(phases.start, 0.0, phases.moves, phases.rates.leak + shift, False)
        try:
            found = quasi_stationary(PhaseType._of(phases).chain, rtol=_RTOL, atol=0)
            entrywise = phases.order < ENTRYWISE_STATES
        except ConvergenceError as missed:
            found, entrywise = missed.result, False
        law = found.value[:-1]
        error = _RTOL * law if entrywise else found.error * (law > 0)
        mass, outflow = (
            Bounded.of(*np.add.reduceat(weights * np.array([law, error]), ladder.offsets[:-1], 1))
            for weights in (1.0, within.leak)
        )
        decay = found.stats["decay_rate"] - shift
        return cls(numbers, np.array(survive), mass, outflow, decay, float(within.exit.min()))

    def rates(self, costs: Costs, lateness: float) -> Bounded:
        """The hazard and the cost rate, at an age of so many stays in the slowest phase."""
        age = lateness / self.slowest_rate
        per_time, per_shock = np.zeros((2, self.survive.size))
        for i in np.flatnonzero(self.mass.value > 0).tolist():
            k, q = self.numbers[i], self.survive[i]
            per_time[i] = price(costs.running.beyond(k), age)
            repair = q and q * price(costs.repair.beyond(k), age)
            per_shock[i] = costs.surcharge.beyond(k) + repair
        spending = (self.mass * per_time + self.outflow * per_shock).sum()
        return Bounded.joined([self.hazard(), spending[None]])

    def hazard(self) -> Bounded:
        # Far out, the rounding of survive is all that may be left of its distance to 1.
        fatal = Bounded.of(1 - self.survive, UNIT_ROUNDOFF * (self.numbers[0] > 0))
        return (self.outflow * fatal).sum()[None]


def limiting_rates(levels: Levels, costs: Costs) -> Bounded:
    """The limits of the hazard and of the cost rate of a system that still works."""
    count, before = _FIRST_LEVELS, np.full(2, math.inf)
    while True:
        levels.log_reach(count)
        if (exact := levels.exact(*costs)) < math.inf:
            if exact > _MOST_LEVELS:
                raise ModelError(
                    f"The limit at an infinite age needs all {exact:,.0f} levels, which is too "
                    "many. Lower max_shocks, leave it out, or ask at a finite age."
                )
            survivors = _Survivors.of(levels, range(int(exact)), repeating=True)
            return _extrapolated([survivors] * 3, costs)
        early = _Survivors.of(levels, range(count), repeating=False)
        if (drifting := _drifting(levels, costs, early.decay)) is not None:
            return drifting
        found = _extrapolated([early] * 3, costs)
        change = np.abs(np.nan_to_num(found.value) - np.nan_to_num(before))
        if count >= _MOST_LEVELS or (change <= _RTOL * found.value).all():
            return found.widened(change)
        count, before = 2 * count, found.value


def _drifting(levels: Levels, costs: Costs, early_decay: float) -> Bounded | None:
    """The limits if the survivors drift to ever later levels."""
    try:
        far, beside = (
            [_Survivors.of(levels, [LATE // share + shift], repeating=True) for share in (4, 2, 1)]
            for shift in (0, 1)
        )
    except ModelError:  # The rate of shocks outgrows the doubles.
        return None
    if min(far[-1].decay, beside[-1].decay) > (1 + _RTOL) * early_decay:
        return None
    found, other = _extrapolated(far, costs), _extrapolated(beside, costs)
    if not np.allclose(found.value, other.value, _ALIKE, found.error + other.error):
        raise ModelError(
            "The last survivors have had countless shocks, and the late levels do not come to be "
            "alike. Ask at a finite age, or set max_shocks."
        )
    return found


def _extrapolated(stages: list[_Survivors], costs: Costs) -> Bounded:
    """The limit of the rates at three stages, each twice as late as the one before.

    Richardson's extrapolation removes a term that halves from one to the next.
    """
    try:
        with np.errstate(over="ignore"):
            first, second, third = (at.rates(costs, FAR * 2**i) for i, at in enumerate(stages))
        endless = third.value[1] > GROWING * second.value[1]
    except (ModelError, OverflowError) as error:  # The costs outgrow the doubles.
        if isinstance(error.__cause__, LookupError):
            raise
        endless = True
    if endless:
        return Bounded.joined([stages[-1].hazard(), Bounded.of([math.inf])])
    before, limit = 2 * second.value - first.value, 2 * third.value - second.value
    return Bounded(limit.clip(min=0), 3 * third.error + np.abs(limit - before))
