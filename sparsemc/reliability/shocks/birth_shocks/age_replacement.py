"""Age replacement of a system under birth shocks. Equation numbers are those of Liu (2019)."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE, TIME, whole
from sparsemc.core.chain import CTMC
from sparsemc.core.display.curves import Curves, Mark
from sparsemc.core.request import ATOL, RTOL
from sparsemc.core.result import Result
from sparsemc.errors import ConvergenceError, ModelError, warn
from sparsemc.reliability.optimum import Optimum, best_of, least_best
from sparsemc.reliability.shocks import by_level, pictures
from sparsemc.reliability.shocks.birth_shocks.cost_curves import CostCurves
from sparsemc.reliability.shocks.birth_shocks.cycle import Costs
from sparsemc.reliability.shocks.birth_shocks.model import BirthShocks, renewed_chain
from sparsemc.reliability.shocks.levels import Levels


class AgeReplacement:
    """Replace a system at its fatal shock, or at a planned age if that comes first.

    Each method takes one age or an array of them, which costs hardly more.

    Parameters
    ----------
    shocks : BirthShocks
        The system.
    unplanned_cost, planned_cost : float
        The cost of a replacement at a fatal shock, and at the planned age.
    repair_cost, running_cost : float, list or callable, optional
        Entry ``k`` is the cost of repairing shock ``k + 1``, or the cost per unit time after ``k``
        shocks. Each is a constant, a list whose last entry repeats, or a function of ``k``. An
        entry may be a function of age, and a function of two arguments takes ``k`` and the age.
    max_shocks_cost : float, optional
        Under policy N, the cost of the planned replacement at shock ``max_shocks + 1``, where that
        shock would have been minor. By default it is ``unplanned_cost``.

    Examples
    --------
    >>> from sparsemc import PhaseType
    >>> shocks = BirthShocks(PhaseType.erlang(3, 2.4), survive=[1, 0.9, 0.5])
    >>> best = AgeReplacement(shocks, 1500, 300, repair_cost=50).optimize()
    >>> print(f"{best.policy:.3f} {best.value:.2f} {best.saving:.2f}")
    2.263 216.57 128.69
    """

    #: The cost of a replacement at a fatal shock and of one by policy N, if the latter was given.
    _at_shocks: tuple[float, float] | None = None

    def __init__(
        self,
        shocks: BirthShocks,
        unplanned_cost: float,
        planned_cost: float,
        repair_cost: Any = 0,
        running_cost: Any = 0,
        max_shocks_cost: float | None = None,
    ) -> None:
        if not isinstance(shocks, BirthShocks):
            raise ModelError(f"shocks is a {type(shocks).__name__}. Give a BirthShocks.")
        self._shocks, self._levels = shocks, shocks._levels
        self._unplanned = NONNEGATIVE.one(unplanned_cost, "unplanned_cost")
        self._planned = NONNEGATIVE.one(planned_cost, "planned_cost")
        self._costs = Costs(
            by_level.costs(repair_cost, "repair_cost"), by_level.costs(running_cost, "running_cost")
        )
        if max_shocks_cost is not None:
            self._at_shocks = self._unplanned, NONNEGATIVE.one(max_shocks_cost, "max_shocks_cost")
            self._charge_by_shock(*self._at_shocks)
            most = self._levels.max_shocks
            if most < math.inf and self._levels.minor(int(most)) == 0:
                warn(
                    f"max_shocks_cost is never paid, since shock {most + 1} is fatal anyway and so "
                    "costs unplanned_cost. Lower max_shocks, or raise survive for that shock."
                )

    def _charge_by_shock(self, fatal: float, planned: float) -> None:
        """Let every replacement at a shock cost the lesser price, and surcharge the rest."""
        if self._levels.max_shocks < math.inf:
            self._unplanned = least = min(fatal, planned)
            surcharge = partial(_surcharge, self._levels, fatal - least, planned - least)
            self._costs = self._costs._replace(surcharge=by_level.costs(surcharge, "surcharge"))

    @cached_property
    def _cost_curves(self) -> CostCurves:
        return CostCurves(self._levels, self._costs, self._unplanned, self._planned)

    def cycle_length(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The mean time between replacements, ``L``.

        Parameters
        ----------
        age : array_like
            The planned ages. ``inf`` means never.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each age.
        """
        return self._cost_curves.ask("length", age, rtol, atol)

    def cycle_cost(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The mean cost from one replacement to the next, ``C``.

        Parameters
        ----------
        age : array_like
            The planned ages. ``inf`` means never.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each age.
        """
        return self._cost_curves.ask("cost", age, rtol, atol)

    def cost_rate(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The long-run cost per unit time, ``J = C / L`` (4.3).

        Parameters
        ----------
        age : array_like
            The planned ages. ``inf`` means never.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each age.
        """
        return self._cost_curves.ask("rate", age, rtol, atol)

    def marginal_cost(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The cost per unit time of putting the replacement off, ``phi`` (4.5).

        At ``inf`` it is the limit, as an estimate. If ``phi`` increases, the best age is finite
        just if that limit exceeds ``cost_rate(inf)`` (Theorem 2).

        Parameters
        ----------
        age : array_like
            The planned ages. ``inf`` means never.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each age.
        """
        return self._cost_curves.ask("marginal", age, rtol, atol)

    def optimality(self, age: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The optimality function, ``Q = phi L - C + planned_cost`` (4.6).

        The cost rate rises where ``Q`` exceeds ``planned_cost``.

        Parameters
        ----------
        age : array_like
            The planned ages. ``inf`` means never.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each age.
        """
        return self._cost_curves.ask("optimality", age, rtol, atol)

    def optimize(self, *, rtol: float = RTOL, atol: float = ATOL) -> Optimum:
        """Find the age of least cost rate, among all local minima and never (``inf``).

        Liu's Theorem 3 takes the first crossing of ``Q`` for the optimum, which it need not be.

        Parameters
        ----------
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Optimum
            ``policy`` is the age, ``value`` its cost rate, and ``saving`` the gain over running to
            failure.
        """
        try:
            never, missed = self.cost_rate(math.inf, rtol=rtol, atol=atol), None
        except ConvergenceError as error:  # A finite age may win all the same.
            never, missed = error.result, error
        ages, end = self._cost_curves.minima(rtol)
        best = best_of(ages, lambda age: self.cost_rate(age, rtol=rtol, atol=atol), never)
        if missed and best.policy == math.inf:
            raise missed
        return replace(best, stats={"run_to_failure": never.value, "scanned_to": end})

    def best_max_shocks(
        self, most: int, age: float = math.inf, *, rtol: float = RTOL, atol: float = ATOL
    ) -> Optimum:
        """The best N of policy N, which replaces at shock N + 1 at the latest.

        Parameters
        ----------
        most : int
            The greatest N that is tried, from 0 on. Any ``max_shocks`` of the shocks is set aside.
        age : float, optional
            The planned age that goes with each N; by default none.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Optimum
            ``policy`` is the least N that cannot be told from the best, and ``value`` its cost
            rate. ``stats["cost_rates"]`` has that of each N, up to one that no system outlives.

        Examples
        --------
        >>> from sparsemc import PhaseType
        >>> shocks = BirthShocks(PhaseType.exponential(1), survive=[0.9, 0.8, 0.5, 0.2])
        >>> best = AgeReplacement(shocks, 10, 2, max_shocks_cost=2).best_max_shocks(10)
        >>> best.policy, round(best.value, 6)
        (1, 2.231579)
        """
        age, rates = TIME.one(age, "age"), []
        for limit in range(whole(most, "most", 0) + 1):
            policy = self._limited(limit)
            rates.append(policy.cost_rate(age, rtol=rtol, atol=atol))
            if policy._levels.minor(limit) == 0:
                break
        values, errors = np.array([(rate.value, rate.error) for rate in rates]).T
        best, error = least_best(values, errors)
        proved = all(rate.proved for rate in rates)
        return Optimum(best, float(values[best]), error, proved, stats={"cost_rates": values})

    def _limited(self, max_shocks: int) -> AgeReplacement:
        """The same costs under another policy N."""
        other = AgeReplacement(self._shocks._limited(max_shocks), self._unplanned, self._planned)
        other._costs = Costs(self._costs.repair, self._costs.running)
        if self._at_shocks is not None:
            other._charge_by_shock(*self._at_shocks)
        return other

    @cached_property
    def chain(self) -> CTMC:
        """The chain of the shocks, run to failure.

        Unless a cost depends on age, it has the reward ``cost``, whose long-run average is
        ``cost_rate(inf)``.
        """
        ladder = self._shocks._unfolded(*self._costs)
        numbers, functions = self._costs.split(ladder.survive)
        numbers[ladder.levels :] *= ladder.survive
        numbers[ladder.levels :] += self._unplanned * (1 - ladder.survive)
        numbers += self._costs.surcharges(ladder.levels)
        cost = ladder.spread(numbers[None, :]).toarray()[0]
        return renewed_chain(ladder, {} if functions else {"cost": cost})

    def _curves(self) -> list[Curves]:
        best = self.optimize(rtol=pictures.RTOL)
        never, finite = best.stats["run_to_failure"], best.policy < math.inf
        end = max(self._shocks._drawn_span(), 1.5 * best.policy if finite else 0)
        age = pictures.up_to(end)[1:]
        cost = self.cost_rate(age, rtol=pictures.RTOL)
        marks = [Mark("best age", best.policy, best.value)] * finite
        marks += [Mark("run to failure", math.inf, never)] * (never < math.inf)
        # The pole at age 0 would flatten the rest.
        depth = max(np.median(cost.value), cost.value[-1]) - best.value or abs(best.value) or 1.0
        span = (best.value - depth / 4, best.value + 3 * depth)
        level = np.full(age.size, self._planned)
        lines = {"Q": self.optimality(age, rtol=pictures.RTOL), "planned cost": level}
        return [
            Curves("Cost rate", "age", "cost per unit time", age, {"J": cost}, marks, y_range=span),
            Curves("Optimality function", "age", "cost", age, lines),
            *self._shocks._curves(" without a planned age"),
        ]


def _surcharge(levels: Levels, fatal: float, planned: float, k: int) -> float:
    """The mean of two prices over the outcomes of shock ``k + 1``."""
    minor = levels.minor(k)
    return fatal * (1 - minor) + planned * minor * (k == levels.max_shocks)
