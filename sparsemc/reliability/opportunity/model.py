"""The public model, whose curves come from chains or from quadrature."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.arguments import FINITE, NONNEGATIVE, TIME, whole
from sparsemc.core.display.curves import Curves, Mark
from sparsemc.core.request import ATOL, RTOL
from sparsemc.core.result import Result, revised
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.reliability import checks
from sparsemc.reliability.figures import finish
from sparsemc.reliability.opportunity import look_ahead, sampling
from sparsemc.reliability.opportunity.by_quadrature import ByQuadrature
from sparsemc.reliability.opportunity.laws import LONGEST, GeneralLaw
from sparsemc.reliability.opportunity.on_chains import OnChains
from sparsemc.reliability.optimum import Optimum, best_of, local_minima
from sparsemc.simulation import estimates
from sparsemc.simulation.estimates import CONFIDENCE, Estimate

RENEWALS = ("exact", "approximate")
APPROXIMATIONS = ("exact", "k2", "stationary")
#: Limits are searched up to so many of the longest mean life: first, and if need be.
_EARLY, _HORIZON = 2, 64
#: Points of that search per standard deviation of the narrowest life, and at most in all.
_POINTS_PER_SPREAD, _MOST_POINTS = 4, 4000
#: The paper advises the K2 approximation for gaps with a squared variation above this.
_K2_VARIATION = 0.5


class OpportunityReplacement:
    """Components that are replaced when they fail, and all together at an opportunity.

    The preventive replacement takes place at the first opportunity that comes at least ``limit``
    after the one before. Failures do not reset that clock. With the renewal function ``M`` of the
    lifetime and the wait ``Z_t`` from ``t`` to the next opportunity, the cost per unit time is

        Φ(t) = (preventive_cost + failure_cost E M(t + Z_t)) / (t + E Z_t).

    Where all laws are phase-type, errors are proved. Otherwise they are estimates, of about 1e-8
    of the value for smooth laws. A question with an ``rtol`` raises if its error is larger.

    Parameters
    ----------
    lifetime : law or list of laws
        A ``PhaseType`` or a continuous law of ``scipy.stats``; or a list, one per component.
    opportunities : law or None
        The law of the time between opportunities. ``None`` allows replacement at any time.
    preventive_cost, failure_cost : float or array_like
        The cost of replacing all components, and that of a failure: one number, or one each.
    renewal : str, optional
        "exact", or "approximate" for the paper's equation (24), which its tables use.

    References
    ----------
    Dekker and Smeitink (1991), Opportunity-based block replacement, European Journal of
    Operational Research 53, 46-63.

    Examples
    --------
    >>> from scipy import stats
    >>> life = stats.weibull_min(2, scale=11.283792)  # Its mean is 10.
    >>> best = OpportunityReplacement(life, stats.expon(scale=2), 1, 20).optimize()
    >>> round(best.policy, 4), round(best.value, 4)
    (1.3806, 0.9401)
    """

    def __init__(
        self,
        lifetime: Any,
        opportunities: Any,
        preventive_cost: float,
        failure_cost: Any,
        renewal: str = "exact",
    ) -> None:
        self._parts = _components(lifetime, failure_cost)
        self._gaps = None if opportunities is None else GeneralLaw(opportunities, "opportunities")
        self._preventive = NONNEGATIVE.one(preventive_cost, "preventive_cost")
        self._renewal = checks.choice(renewal, "renewal", RENEWALS)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        vars(self).pop("_solver", None)  # The one in a released pickle has other fields.

    @cached_property
    def _solver(self) -> OnChains | ByQuadrature:
        laws = [life for _, life in self._parts] + ([self._gaps] if self._gaps else [])
        if self._renewal == "exact" and all(law.is_phase_type for law in laws):
            return OnChains(self._parts, self._gaps)
        return ByQuadrature(self._parts, self._gaps, exact=self._renewal == "exact")

    @cached_property
    def _with_k2_gaps(self) -> OpportunityReplacement:
        gaps = self._required_gaps("The K2 approximation")
        if gaps.variation < _K2_VARIATION * (1 - RTOL):
            raise ModelError(
                f"The gaps have a squared coefficient of variation of {gaps.variation:.4g}, and a "
                'K2 law has at least 0.5. Use method="stationary" or "exact".'
            )
        costs, lives = [cost for cost, _ in self._parts], [life.given for _, life in self._parts]
        fit = gaps.fitted().given
        return OpportunityReplacement(lives, fit, self._preventive, costs, self._renewal)

    @property
    def worthwhile_below(self) -> float:
        """A preventive cost below this guarantees a finite optimal limit, by equation (18)."""
        return sum(cost * (1 - life.variation) / 2 for cost, life in self._parts if cost)

    def renewal_function(self, t: Any, component: int = 0, *, rtol: float | None = None) -> Result:
        """The expected failures ``M(t)`` of a component without preventive replacement.

        Parameters
        ----------
        t : float or array_like
            The times since the last preventive replacement.
        component : int, optional
            The component's place in ``lifetime``.
        rtol : float, optional
            A relative error that the result must not exceed.

        Returns
        -------
        Result
            The expected failures up to each time.
        """
        k, times = self._component(component), checks.times(t, "t")
        return self._result(self._solver.count(k, times.ravel()), times, rtol)

    def renewal_density(self, t: Any, component: int = 0, *, rtol: float | None = None) -> Result:
        """The derivative ``m(t)`` of the renewal function.

        Parameters
        ----------
        t : float or array_like
            The times since the last preventive replacement.
        component : int, optional
            The component's place in ``lifetime``.
        rtol : float, optional
            A relative error that the result must not exceed.

        Returns
        -------
        Result
            The failures per unit time at each time.
        """
        k, times = self._component(component), checks.times(t, "t")
        return self._result(self._solver.density(k, times.ravel()), times, rtol)

    def forward_recurrence(self, t: float) -> Any:
        """The law of the wait ``Z_t`` from ``t``, which may be ``inf``, to the next opportunity.


        Parameters
        ----------
        t : float
            The time since an opportunity.

        Returns
        -------
        law
            It has ``cdf``, ``sf``, ``pdf`` and ``mean``, and is a ``PhaseType`` if the gaps are.
        """
        gaps = self._required_gaps("The forward recurrence time")
        t = TIME.one(t, "t")
        return (OnChains([], gaps) if gaps.is_phase_type else self._solver).wait(t)

    def cost_rate(self, limit: Any, *, method: str = "exact", rtol: float | None = None) -> Result:
        """The long-run cost per unit time of a limit or of each of several; ``inf`` means never.

        ``method`` may name one of the paper's approximations: "k2" puts a two-phase law in place
        of the gaps, and "stationary" the limit of ``Z_t`` in place of ``Z_t``. Such a result is
        never proved, and its ``error`` leaves out that of the approximation itself.

        Parameters
        ----------
        limit : float or array_like
            The least time between preventive replacements.
        method : str, optional
            "exact", "k2" or "stationary".
        rtol : float, optional
            A relative error that the result must not exceed.

        Returns
        -------
        Result
            ``Φ`` at each limit.
        """
        if checks.choice(method, "method", APPROXIMATIONS) == "k2":
            found = self._with_k2_gaps.cost_rate(limit, rtol=rtol)
        else:
            limits = checks.times(limit, "limit", TIME)
            figure = self._or_never(lambda t: self._cost(t, method), limits.ravel())
            found = self._result(figure, limits, rtol)
        if method == "exact":
            return found
        return revised(found, proved=False, method=f"{method} approximation, {found.method}")

    def marginal_cost(self, t: Any, *, rtol: float | None = None) -> Result:
        """``η(t)``: the failures' cost per unit time of passing up an opportunity at ``t``.

        Parameters
        ----------
        t : float or array_like
            The times since the last preventive replacement.
        rtol : float, optional
            A relative error that the result must not exceed.

        Returns
        -------
        Result
            ``η`` at each time.
        """
        times = checks.times(t, "t", TIME)
        return self._result(self._or_never(self._solver.marginal_cost, times.ravel()), times, rtol)

    def optimize(self, method: str = "exact", *, cycles: int = 10_000, seed: Any = None) -> Optimum:
        """The best limit, or ``inf``, among all points where ``η`` crosses ``Φ`` from below.

        With ``method`` "k2" or "stationary" the limit is that of the approximation, and with
        "simulation" that of the paper's bisection on ``cycles`` simulated cycles. ``value`` is
        always the true cost of the limit; ``stats["approximate_cost"]`` is the method's own.

        Parameters
        ----------
        method : str, optional
            "exact", "k2", "stationary" or "simulation".
        cycles : int, optional
            The number of cycles to simulate.
        seed : int or numpy.random.Generator, optional
            The source of randomness.

        Returns
        -------
        Optimum
            The limit, its cost per unit time, and the saving over running to failure.
        """
        if checks.choice(method, "method", (*APPROXIMATIONS, "simulation")) == "exact":
            return self._search(method)
        if method == "simulation":
            limit, cost = self._bisect(whole(cycles, "cycles", 1), seed)
        else:
            found = self._with_k2_gaps._search("exact") if method == "k2" else self._search(method)
            limit, cost = found.policy, found.value
        true = self.cost_rate(limit)
        saving = self.cost_rate(math.inf).value - true.value
        stats = {"method": method, "approximate_cost": cost}
        return Optimum(limit, true.value, true.error, False, saving, stats=stats)

    def look_ahead(self, threshold: float) -> float:
        """The first time at which the marginal cost reaches ``threshold``, or ``inf``.

        Where ``η`` rises, this is the limit of the rule that replaces at an opportunity if
        waiting for the next would cost more than ``threshold`` per unit time. ``η`` may fall
        back, so price that rule with ``look_ahead_cost``.

        Parameters
        ----------
        threshold : float
            A cost per unit time.

        Returns
        -------
        float
            The time.
        """
        excess = partial(self._excess, FINITE.one(threshold, "threshold"))
        crossings = (local_minima(excess, self._grid(lives)) for lives in (_EARLY, _HORIZON))
        return next((found[0] for found in crossings if found), math.inf)

    def look_ahead_cost(self, threshold: float, *, rtol: float | None = None) -> Result:
        """The long-run cost per unit time of the one-opportunity-look-ahead rule.

        The rule replaces at an opportunity only if ``η`` is then above ``threshold``. If ``η``
        ends below it, a cycle may miss all its chances. Sooner or later one does, so the cost is
        that of running to failure.

        Parameters
        ----------
        threshold : float
            A cost per unit time.
        rtol : float, optional
            A relative error that the result must not exceed.

        Returns
        -------
        Result
            It is never proved, as a scan finds the crossings. ``stats["intervals"]`` lists the
            ``(start, end)`` of the times at which the rule replaces, and ``stats["may_never"]``
            says whether a cycle may last for ever.

        Examples
        --------
        >>> from sparsemc import PhaseType
        >>> plant = OpportunityReplacement(PhaseType.erlang(9, 3), PhaseType.exponential(2), 1, 6)
        >>> [round(plant.look_ahead_cost(threshold).value, 4) for threshold in (1.5, 2.1)]
        [1.006, 2.0]
        """
        intervals, gaps = self._above(FINITE.one(threshold, "threshold")), self._gaps
        never = not intervals if gaps is None else look_ahead.may_miss_all(intervals, gaps)
        limit = np.array([math.inf if never else intervals[0][0]])
        if never or gaps is None or len(intervals) == 1:
            figure = self._or_never(lambda t: self._cost(t, "exact"), limit)
        else:
            failures, length = self._solver.cycle(limit, stationary=False)
            cost, marginal = self._preventive + failures, self._solver.marginal_cost
            figure = look_ahead.cost_rate(intervals, gaps, marginal, cost, length)
        if 0 < limit[0] < math.inf:
            # An error in η moves the crossings, and the cost by about as much.
            figure = figure.widened(self._solver.marginal_cost(limit).error)
        found = self._result(replace(figure, proved=False), limit[0], rtol)
        return revised(found, stats={**found.stats, "intervals": intervals, "may_never": never})

    def _excess(self, threshold: float, t: Vector) -> Vector:
        return _signed(self._solver.marginal_cost(t) - threshold)

    def _above(self, threshold: float) -> list[tuple[float, float]]:
        """The intervals of time in which the marginal cost is above ``threshold``."""
        excess, grid = partial(self._excess, threshold), self._grid(_HORIZON)
        in_the_limit = _signed(self._solver.run_to_failure() - threshold)
        while grid[-1] < LONGEST * self._longest and excess(grid[-1:])[0] * in_the_limit < 0:
            grid = np.append(grid, 2 * grid[-1])
        starts = local_minima(excess, grid)
        ends = [*local_minima(lambda t: -excess(t), grid), math.inf]
        return [(start, next(end for end in ends if end > start)) for start in starts]

    @property
    def _longest(self) -> float:
        """The longest mean life."""
        return max(life.mean for _, life in self._parts)

    def simulate(
        self,
        limit: float,
        *,
        cycles: int = 10_000,
        seed: Any = None,
        failures: str = "sampled",
        confidence: float = CONFIDENCE,
    ) -> Estimate:
        """An estimate of the cost rate: the total cost of ``cycles`` cycles over their total time.

        ``failures="expected"`` samples only the opportunities and averages the renewal function,
        as the paper does. That has less variance, but is no independent check of it.

        Parameters
        ----------
        limit : float
            The least time between preventive replacements.
        cycles : int, optional
            The number of cycles to simulate.
        seed : int or numpy.random.Generator, optional
            The source of randomness.
        failures : str, optional
            "sampled" or "expected".
        confidence : float, optional
            The level of the confidence interval.

        Returns
        -------
        Estimate
            The cost per unit time, with its confidence interval.
        """
        limit = NONNEGATIVE.one(limit, "limit")
        cycles, rng = whole(cycles, "cycles", 1), estimates.generator(seed)
        sampled = checks.choice(failures, "failures", ("sampled", "expected")) == "sampled"
        if limit == 0 and self._gaps is None:
            raise ModelError("limit is 0, so a planned cycle takes no time. Give a positive limit.")
        memory.require(48 * cycles, f"Simulating {cycles:,} cycles", "Ask for fewer.")
        lengths = sampling.lengths(self._gaps, limit, cycles, rng)
        costs = np.full(cycles, self._preventive)
        for k, (cost, life) in enumerate(self._parts):
            if sampled:
                costs += cost * sampling.passage(life, lengths, rng)[0]
            else:
                costs += cost * self._solver.count(k, lengths).value
        return estimates.ratio(costs, lengths, confidence)

    def _cost(self, t: Vector, method: str) -> Bounded:
        stationary = method == "stationary"
        if stationary and self._required_gaps("The stationary wait").variation == math.inf:
            raise ModelError('The gaps have no finite variance. Use method="exact".')
        failures, length = self._solver.cycle(t, stationary=stationary)
        cost = (self._preventive + failures) / length
        if self._gaps is not None or t.all():
            return cost
        # Planned cycles of length 0 cost without end, or if they are free, their first failures.
        first = Bounded(math.inf) if self._preventive else self._solver.marginal_cost(np.zeros(1))
        return cost.where(t == 0, first)

    def _or_never(self, curve: Callable[[Vector], Bounded], t: Vector) -> Bounded:
        """A curve at finite times, and the cost rate of running to failure at infinite ones."""
        never = np.isinf(t)
        finite = curve(np.where(never, self._parts[0][1].mean, t))
        return finite.where(never, self._solver.run_to_failure())

    def _search(self, method: str) -> Optimum:
        def slope(t: Vector) -> Vector:
            with np.errstate(invalid="ignore"):
                return _signed(self._solver.marginal_cost(t) - self._cost(t, method))

        def best_on(grid: Vector) -> Optimum:
            cost = partial(self.cost_rate, method=method)
            return best_of(local_minima(slope, grid), cost, self.cost_rate(math.inf))

        found = best_on(early := self._grid(_EARLY))
        # M(t) >= t / mean - 1, and (24) is at most 1 lower, which bounds what a late limit saves.
        most, late = 2 * sum(cost for cost, _ in self._parts), self._grid(_HORIZON)
        late = late[: 1 + np.count_nonzero(late * (found.saving or 0.0) <= most)]
        found = best_on(late) if late[-1] > early[-1] else found
        return replace(found, stats={"method": self._solver.method})

    def _grid(self, lives_ahead: float) -> Vector:
        """Geometric for the optima near 0, and even for the ripples of the renewal densities."""
        lives = [life for _, life in self._parts]
        shortest = min(life.mean for life in lives)
        spread = min(life.mean * min(life.variation, 1.0) ** 0.5 for life in lives)
        step, end = spread / _POINTS_PER_SPREAD, lives_ahead * self._longest
        even = step * np.arange(min(end / step, _MOST_POINTS))
        octaves = np.arange(-24, math.log2(end / shortest), 1 / 8)
        return np.union1d(even, shortest * 2**octaves)

    def _bisect(self, cycles: int, seed: Any) -> tuple[float, float]:
        gaps = self._required_gaps("The search by simulation")
        start = self.optimize("k2" if gaps.variation > _K2_VARIATION else "stationary")
        if start.policy == math.inf:
            return start.policy, start.value
        common = int(estimates.generator(seed).integers(2**63))  # The same draws for every limit.

        def cost(limit: float) -> float:
            return self.simulate(limit, cycles=cycles, seed=common, failures="expected").value

        def balance(limit: float) -> float:
            return self.marginal_cost(limit).value / cost(limit) - 1

        limit = sampling.bisect(balance, start.policy, gaps.mean)
        return limit, cost(limit)

    def _result(self, figure: Bounded, times: Vector, rtol: float | None) -> Result:
        request = checks.tolerances(RTOL if rtol is None else rtol, ATOL)
        if rtol is None and not figure.proved:  # No accuracy was asked of the quadrature.
            request = request.within(RTOL, math.inf)
        return finish(figure, request, self._solver.method, times=times)

    def _required_gaps(self, what: str) -> GeneralLaw:
        if self._gaps is None:
            raise ModelError(f"{what} needs random opportunities, and opportunities is None.")
        return self._gaps

    def _component(self, given: Any) -> int:
        if whole(given, "component", 0) >= len(self._parts):
            raise ModelError(f"component is {given}. Use 0 to {len(self._parts) - 1}.")
        return int(given)

    def _curves(self) -> list[Curves]:
        best, never = self.optimize(), self.cost_rate(math.inf).value
        reach = max(1.5 * self._longest, 2 * best.policy if best.policy < math.inf else 0.0)
        how = "" if self._renewal == "exact" else ", approximate"
        t = np.linspace(0, reach, 301)[1:]
        costs = {"cost rate": self.cost_rate(t), "marginal cost": self.marginal_cost(t)}
        top = 1.3 * max(never, costs["marginal cost"].value[t.size // 10 :].max())
        marks = [Mark("never replace", math.inf, never)]
        if best.policy < math.inf:
            marks.append(Mark("best limit", best.policy, best.value))
        counts = {f"component {k}": self.renewal_function(t, k) for k in range(len(self._parts))}
        cost = Curves(f"Cost of a control limit{how}", "limit", "cost per unit time", t, costs)
        return [
            replace(cost, marks=marks, y_range=(0.0, top or 1.0)),
            Curves(f"Renewal function{how}", "time", "expected failures", t, counts),
        ]

    def __repr__(self) -> str:
        when = "planned" if self._gaps is None else f"mean gap {self._gaps.mean:g}"
        return f"<OpportunityReplacement of {len(self._parts)} component(s), {when}>"


def _signed(figure: Bounded) -> Vector:
    """The value, or 0 where it is well within its error, so that its sign is noise."""
    return np.where(np.abs(figure.value) > 1e-2 * figure.error, figure.value, 0.0)


def _components(lifetime: Any, failure_cost: Any) -> list[tuple[float, GeneralLaw]]:
    if isinstance(lifetime, list | tuple):
        lives = [GeneralLaw(life, f"lifetime[{k}]") for k, life in enumerate(lifetime)]
    else:
        lives = [GeneralLaw(lifetime, "lifetime")]
    if not lives:
        raise ModelError("lifetime is an empty list. Give a law for each component.")
    costs = checks.one_each(failure_cost, len(lives), "failure_cost", "component", NONNEGATIVE)
    return list(zip(costs.tolist(), lives, strict=True))
