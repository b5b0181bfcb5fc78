"""Wear and run shocks with ever slower repairs, and replacement by the policy ``(L, N)``.

Equation numbers are those of Wen, Liu, Shi, Kang and Feng (2022), Axioms 11(8), 366.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsemc.core.answers.axes import Axes
from sparsemc.core.arguments import FINITE, POSITIVE, TIME, together, whole
from sparsemc.core.chain import CTMC
from sparsemc.core.display.curves import Curves, Mark
from sparsemc.core.request import ATOL, RTOL, Request
from sparsemc.core.result import Result, revised
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.phase_type import PhaseType
from sparsemc.reliability.optimum import Optimum, best_of, least_best, local_minima
from sparsemc.reliability.shocks import by_level, pictures, scan
from sparsemc.reliability.shocks.levels import ladder_of, mean_of, phases_of
from sparsemc.reliability.shocks.run_shocks.model import RunShocks
from sparsemc.reliability.shocks.run_shocks.working_time import Spell, WorkingTime
from sparsemc.reliability.shocks.scan import Found
from sparsemc.solvers.lifetimes.series import FLOOR

#: The search for the best ``N`` starts with so many sub-cycles, and doubles them as needed.
_FIRST_FAILURES = 8

Formula = Callable[[Spell], tuple[Bounded, Any]]


class WearAndShocks:
    """A system that fails by wear or by shocks, and is repaired until it is replaced.

    It is replaced at failure ``N``, or when it has worked for a total time ``L``. These may be
    arrays, which are broadcast together and cost hardly more than one pair. A sub-cycle is the time
    at work from one repair to the next failure.

    Parameters
    ----------
    runs : RunShocks
        The shocks, which start afresh after each repair.
    wear : PhaseType
        The first life under wear alone.
    wear_ratio : float
        In sub-cycle ``n``, the rates of ``wear`` are times ``wear_ratio**(n - 1)``.
    repair : PhaseType
        The first repair time.
    repair_ratio : float
        The rates of repair ``n`` are times ``repair_ratio**(n - 1)``.
    replacement : PhaseType
        The time that a replacement takes.
    income, repair_cost, replacement_cost : float
        Per unit time of work, of repair and of replacement.
    fixed_cost : float
        Per replacement.

    Examples
    --------
    >>> erlang = PhaseType.erlang
    >>> runs = RunShocks(erlang(2, 0.15), 3, 2, p1=0.0861, p2=0.8187)
    >>> system = WearAndShocks(
    ...     runs, erlang(2, 0.004), 1.1, erlang(2, 0.12), 0.95, erlang(2, 0.2), 210, 24, 29, 3100
    ... )
    >>> best = system.optimize(max_failures=30)
    >>> print(best.policy, f"{best.value:.2f}")
    (inf, 6) 120.87
    """

    def __init__(
        self,
        runs: RunShocks,
        wear: PhaseType,
        wear_ratio: float,
        repair: PhaseType,
        repair_ratio: float,
        replacement: PhaseType,
        income: float,
        repair_cost: float,
        replacement_cost: float,
        fixed_cost: float,
    ) -> None:
        if not isinstance(runs, RunShocks):
            raise ModelError(f"runs is a {type(runs).__name__}. Give a RunShocks.")
        self._time = WorkingTime(
            runs,
            by_level.law(wear, "wear"),
            POSITIVE.one(wear_ratio, "wear_ratio"),
            by_level.law(repair, "repair", atom=True),
            POSITIVE.one(repair_ratio, "repair_ratio"),
        )
        self._replacement = by_level.law(replacement, "replacement", atom=True)
        self._income = FINITE.one(income, "income")
        self._repair_cost = FINITE.one(repair_cost, "repair_cost")
        self._replacement_cost = FINITE.one(replacement_cost, "replacement_cost")
        self._fixed_cost = FINITE.one(fixed_cost, "fixed_cost")

    def operating_time(self, n: int) -> PhaseType:
        """The length of a sub-cycle.

        Parameters
        ----------
        n : int
            The sub-cycle, from 1 on.

        Returns
        -------
        PhaseType
            The least of the wear life and the shock life.
        """
        return self._time.operating(whole(n, "n", 1))

    def shock_count(self, n: int) -> float:
        """The mean number of shocks in a sub-cycle, which wear may end before a shock does.

        Parameters
        ----------
        n : int
            The sub-cycle, from 1 on.

        Returns
        -------
        float
            The mean count, with any fatal shock.

        Examples
        --------
        >>> law = PhaseType.exponential
        >>> runs = RunShocks.extreme(law(2), 0.25)
        >>> system = WearAndShocks(runs, law(1.5), 1, law(4), 1, law(5), 0, 0, 0, 0)
        >>> round(runs.count.mean(), 9), round(system.shock_count(1), 9)
        (4.0, 1.0)
        """
        return self._time.shock_count(whole(n, "n", 1))

    def total_operating_time(self, n: int) -> PhaseType:
        """The working time until a failure (7 to 10).

        Parameters
        ----------
        n : int
            The number of the failure, from 1 on.

        Returns
        -------
        PhaseType
            The sum of the first ``n`` sub-cycles.
        """
        laws = [self._time.operating(k + 1) for k in range(whole(n, "n", 1))]
        return PhaseType._of(phases_of(ladder_of(laws, np.append(np.ones(len(laws) - 1), 0.0))))

    def total_repair_time(self, n: int) -> PhaseType:
        """The time that the first repairs take (11).

        Parameters
        ----------
        n : int
            The number of repairs, from 1 on.

        Returns
        -------
        PhaseType
            The sum of their times.
        """
        first, *later = (
            self._time.repair / speed for speed in self._time.repair_speeds(whole(n, "n", 1))
        )
        return sum(later, first)

    def chain(self, N: int) -> CTMC:
        """The chain of ``N`` sub-cycles, whose clock is working time.

        Parameters
        ----------
        N : int
            The failure at which the system is replaced.

        Returns
        -------
        CTMC
            Its last state has the label ``worn_out``. It has the reward ``working``, and the
            variables ``failures``, ``wear_phase`` and those of ``RunShocks.chain``.
        """
        return self._time.sub_cycles(whole(N, "N", 1), FLOOR, exactly=True).chain

    def failures(self, L: Any, N: int, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The law of the number of failures by a working time (17).

        Parameters
        ----------
        L : array_like
            The working times.
        N : int
            The failure at which the system is replaced.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            The probabilities of 0 to ``N - 1`` failures and then of more, along the last axis.
        """
        request = Request.checked(rtol, atol, "auto", None, ())
        limits, N = TIME.each(L, "L"), whole(N, "N", 1)
        finite = limits.ravel() < math.inf
        law = Bounded.of(np.tile(np.eye(1, N + 1, N), (limits.size, 1)))
        method, proved = "uniformization", True
        if finite.any():
            law[finite], method, proved = self._time.failures(limits.ravel()[finite], N)
        value = law.value.reshape(*limits.shape, N + 1)
        error = law.error.sum(axis=1).reshape(limits.shape)
        return request.finish(
            value, error, proved=proved, method=method, scale=1.0, axes=Axes(law=True)
        )

    def _ask(self, L: Any, N: Any, rtol: float, atol: float, formula: Formula) -> Result:
        request = Request.checked(rtol, atol, "auto", None, ())
        counts = FINITE.each(N, "N")
        for count in np.unique(counts):
            whole(count, "N", 1)
        limits, counts = together(L=TIME.each(L, "L"), N=counts)

        def compute(floor: float) -> Found:
            spell = self._time.spell(limits.ravel(), counts.ravel(), floor)
            answer, scale = formula(spell)
            return Found(answer, spell.method, spell.proved, scale)

        result = scan.to_tolerance(compute, request, limits)
        return revised(result, times=None) if np.ndim(N) else result

    @cached_property
    def _replacing(self) -> Bounded:
        return mean_of(self._replacement)

    def _length(self, spell: Spell) -> tuple[Bounded, Any]:
        length = spell.work + spell.repair + self._replacing
        return length, length.value

    def _profit(self, spell: Spell) -> tuple[Bounded, Any]:
        earned, repairs = self._income * spell.work, self._repair_cost * spell.repair
        replacing, length = self._replacement_cost * self._replacing, self._length(spell)[0]
        size = abs(earned.value) + abs(repairs.value) + abs(replacing.value) + abs(self._fixed_cost)
        profit = (earned - repairs - replacing - self._fixed_cost) / length
        instant = length.value == 0  # L = 0, and a replacement takes no time.
        scale = (size / length).value
        if self._fixed_cost:
            profit[instant] = Bounded.of(-math.copysign(math.inf, self._fixed_cost))
            scale[instant] = math.inf
        elif instant.any():  # The limit, by l'Hôpital's rule. Failures at once bring repairs.
            working, repairing = spell.working[instant], spell.repairing[instant]
            net = self._income * working - self._repair_cost * repairing
            profit[instant] = net / (working + repairing)
            scale[instant] = abs(self._income) + abs(self._repair_cost)
        return profit, scale

    def _share_at_work(self, spell: Spell) -> tuple[Bounded, Any]:
        length = self._length(spell)[0]
        share = spell.work / length
        instant = length.value == 0
        share[instant] = spell.working[instant] / (spell.working + spell.repairing)[instant]
        return share, share.value

    def working_time(self, L: Any, N: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The mean working time between replacements (13).

        Parameters
        ----------
        L, N : array_like
            The limits on working time and on failures.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each pair of ``L`` and ``N``.
        """
        return self._ask(L, N, rtol, atol, lambda spell: (spell.work, None))

    def repair_time(self, L: Any, N: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The mean time in repair between replacements (14 to 18, corrected).

        Parameters
        ----------
        L, N : array_like
            The limits on working time and on failures.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each pair of ``L`` and ``N``.
        """
        return self._ask(L, N, rtol, atol, lambda spell: (spell.repair, None))

    def cycle_length(self, L: Any, N: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The mean time between replacements, MTBR (20).

        Parameters
        ----------
        L, N : array_like
            The limits on working time and on failures.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each pair of ``L`` and ``N``.
        """
        return self._ask(L, N, rtol, atol, self._length)

    def availability(self, L: Any, N: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The long-run share of time at work.

        Parameters
        ----------
        L, N : array_like
            The limits on working time and on failures.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each pair of ``L`` and ``N``.
        """
        return self._ask(L, N, rtol, atol, self._share_at_work)

    def profit_rate(self, L: Any, N: Any, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The long-run profit per unit time (21 and 22, corrected).

        Parameters
        ----------
        L, N : array_like
            The limits on working time and on failures.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Result
            Its value for each pair of ``L`` and ``N``.
        """
        return self._ask(L, N, rtol, atol, self._profit)

    def _slope(self, spell: Spell) -> Bounded:
        """The cycle length times the derivative of the profit rate in ``L``."""
        profit = self._profit(spell)[0]
        lost = (profit + self._repair_cost) * spell.repairing
        return (Bounded.of(self._income) - profit) * spell.working - lost

    def _limits(self, N: int) -> Vector:
        cycles = self._time.sub_cycles(N, FLOOR)
        end = scan.end_of(lambda L: self._time.spell(L, N, FLOOR).working, cycles.mean)
        return scan.grid(cycles.fastest, end)

    def _best_limit(self, N: int, grid: Vector, slopes: Vector, **tolerances: float) -> Optimum:
        def falling(limits: Vector) -> Bounded:
            return self._slope(self._time.spell(limits, N, FLOOR)) * -1.0

        limits = local_minima(
            lambda L: -slopes if L is grid else falling(L).signed(),
            grid,
            exact=lambda L: falling(L).value,
        )
        limits = [0.0 if limit == grid[0] else limit for limit in limits]
        never = self.profit_rate(math.inf, N, **tolerances)
        best = best_of(limits, lambda L: self.profit_rate(L, N, **tolerances), never, maximize=True)
        local = tuple(((limit, N), value) for limit, value in best.local_optima)
        return replace(best, policy=(best.policy, N), local_optima=local)

    def best_limit(self, N: int, *, rtol: float = RTOL, atol: float = ATOL) -> Optimum:
        """Find the most profitable ``L`` for one ``N``.

        Parameters
        ----------
        N : int
            The failure at which the system is replaced.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Optimum
            ``policy`` is ``(L, N)``, and ``value`` its profit rate. ``saving`` is the gain over ``L
            = inf``.
        """
        grid = self._limits(N := whole(N, "N", 1))
        slopes = self._slope(self._time.spell(grid, N, FLOOR)).signed()
        return self._best_limit(N, grid, slopes, rtol=rtol, atol=atol)

    def best_failures(
        self, L: float, max_failures: int, *, rtol: float = RTOL, atol: float = ATOL
    ) -> Optimum:
        """Find the most profitable ``N`` for one ``L``.

        Parameters
        ----------
        L : float
            The working time at which the system is replaced.
        max_failures : int
            The greatest ``N`` that is tried.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Optimum
            ``policy`` is ``(L, N)``, and ``value`` its profit rate.
        """
        L, counts = TIME.one(L, "L"), 1 + np.arange(whole(max_failures, "max_failures", 1))
        profit = self.profit_rate(L, counts, rtol=rtol, atol=atol)
        first, error = least_best(-profit.value, profit.error)
        return Optimum((L, first + 1), float(profit.value[first]), error, profit.proved)

    def optimize(self, max_failures: int, *, rtol: float = RTOL, atol: float = ATOL) -> Optimum:
        """Find the most profitable policy, where ``L`` may be ``inf``.

        Parameters
        ----------
        max_failures : int
            The greatest ``N`` that is tried.
        rtol, atol : float, optional
            The relative and the absolute tolerance.

        Returns
        -------
        Optimum
            ``policy`` is ``(L, N)``, and ``value`` its profit rate. ``saving`` is the gain over ``L
            = inf`` with the same ``N``.
        """
        most = whole(max_failures, "max_failures", 1)
        first, last = 1, min(most, _FIRST_FAILURES)
        found: list[Optimum] = []
        while True:
            found += self._contenders(first, last, found, rtol=rtol, atol=atol)
            top = max(found, key=lambda optimum: optimum.value)
            if last == most or self._later_gain(last, most) < top.value:
                break
            first, last = last + 1, min(2 * last, most)
        # Among those that cannot be told from the best, the fewest failures.
        tied = [optimum for optimum in found if top.value - optimum.value <= optimum.error]
        best = min(tied, key=lambda optimum: optimum.policy[1])
        return replace(best, local_optima=sum((optimum.local_optima for optimum in found), ()))

    def _contenders(
        self, first: int, last: int, rivals: list[Optimum], **tolerances: float
    ) -> list[Optimum]:
        """The optima for those ``N`` in a range whose curves may rise above all others."""
        counts, grid = np.arange(first, last + 1), self._limits(last)
        spell = self._time.spell(np.append(grid, math.inf), counts[:, None], FLOOR)
        profits, slopes = self._profit(spell)[0].value, self._slope(spell).signed()[:, :-1]
        bar = max([profits.max(), *(rival.value for rival in rivals)])
        # Between its points, a curve is taken to rise by no more than it changes across them.
        peaks = profits.copy()
        peaks[:, 1:-1] += np.abs(np.diff(profits[:, :-1]))
        chosen = np.flatnonzero(peaks.max(axis=1) >= bar)
        return [self._best_limit(int(counts[i]), grid, slopes[i], **tolerances) for i in chosen]

    def _later_gain(self, last: int, most: int) -> float:
        """A bound on what any sub-cycle after ``last`` earns per unit time, with its repair.

        The profit rate for ``N + 1`` lies between that for ``N`` and this, whatever ``L`` is.
        """
        share = self._time.later_working_share(last, most)
        return max(share * (self._income + self._repair_cost), 0.0) - self._repair_cost

    def _curves(self, max_failures: int = 12) -> list[Curves]:
        most, rtol = max_failures, pictures.RTOL
        best = self.optimize(most, rtol=rtol)
        (L, N), counts = best.policy, 1 + np.arange(most)
        drawn = np.unique([max(N // 2, 1), N, (N + most) // 2, most])
        limits = pictures.up_to(1.5 * self.working_time(math.inf, most, rtol=rtol).value)[1:]
        profits = self.profit_rate(limits, drawn[:, None], rtol=rtol).value
        by_L = {f"N = {count}": row for count, row in zip(drawn, profits, strict=True)}
        depth = best.value - min(np.quantile(profits, 0.15), profits[:, -1].min()) or 1.0
        span = (best.value - 1.5 * depth, best.value + depth / 4)
        by_N = {f"L = {L:.4g}": self.profit_rate(L, counts, rtol=rtol)}
        name, unit = f"best: L = {L:.4g}, N = {N}", "profit per unit time"
        at_L, at_N = [Mark(name, L, best.value)], [Mark(name, N, best.value)]
        return [
            Curves("Profit against L", "working time L", unit, limits, by_L, at_L, y_range=span),
            Curves("Profit against N", "failures N", unit, counts, by_N, at_N),
            *pictures.life_curves(self.operating_time(1), " under wear and shocks"),
        ]
