"""The public model: menus of repairs and preventive actions on a failure model."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np

from sparsemc.core.arguments import NONNEGATIVE, POSITIVE, whole
from sparsemc.core.display.curves import Curves, Mark
from sparsemc.core.request import ATOL, RTOL, Progress, Request
from sparsemc.core.result import Result
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Indices
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.reliability import checks
from sparsemc.reliability.figures import finish
from sparsemc.reliability.optimum import Optimum
from sparsemc.reliability.repairable.compiled import Compiled
from sparsemc.reliability.repairable.failures import FailureModel
from sparsemc.reliability.repairable.maintained import MaintainedSystem
from sparsemc.reliability.repairable.menus import per_owner, read_menus
from sparsemc.reliability.repairable.names import Names
from sparsemc.reliability.repairable.optimization import admissibility, enumeration
from sparsemc.reliability.repairable.optimization.groups import read_groups, require_applicable
from sparsemc.reliability.repairable.optimization.optimizers import Found, Optimizer
from sparsemc.reliability.repairable.process import Process
from sparsemc.reliability.repairable.timed import Age

Policy: TypeAlias = tuple[list[int], list[int] | None]

METHODS = ("policy-iteration", "enumeration", "local-search", "simulation", "heuristic")
#: The thesis advises as many repeats as there are states. A large model stops at this many.
_MOST_REPEATS = 100
_ROUNDED_UP = 1 + 4 * UNIT_ROUNDOFF


class RepairableSystem:
    """A system that fails in several ways, with a menu of actions for each failure and state.

    An action is ``(target, cost)`` or ``(target, cost, name)``, and takes no time. Its target is a
    working state, or a law over them: a vector, a sparse row or a dict by state. A policy
    ``(repair, preventive)`` picks one action from each menu, by index or name. A preventive action
    fires on every entry to its state, and actions repeat until they reach a state left alone.

    Parameters
    ----------
    rates : array_like or sparse matrix
        The sub-generator of the working states, with its negative diagonal.
    failure_rates : array_like or sparse matrix
        The rate of each type of failure, with a row for each working state.
    repairs : list or dict
        A menu for each failure type, in a list or in a dict by type.
    income : float, array_like or dict, optional
        What each working state earns per unit time.
    initial : state, array_like or dict, optional
        A working state, or a law over them.
    preventive : list or dict, optional
        The whole menu of each working state, where ``(i, 0)`` leaves state ``i`` alone. States
        that a dict leaves out are left alone.
    groups : list of lists, optional
        Lists of failure types that cannot be told apart, and so must be repaired to one target.
    states, failure_types : sequence, optional
        Names, which may then stand for indices everywhere.

    References
    ----------
    Riethmüller (2010), A Maintenance Model for Systems with Phase-type Distributed Times to
    Failure, dissertation, Otto-von-Guericke-Universität Magdeburg.

    Examples
    --------
    >>> repairs = [[(0, 3), (1, 1)], [(0, 10), (1, 8)]]
    >>> phone = RepairableSystem([[-1, 0], [0, -1]], [[1, 0], [0, 1]], repairs, income=1)
    >>> best = phone.optimize()
    >>> best.policy, round(best.value, 9), best.proved
    (([0, 0], None), -2.0, True)
    """

    def __init__(
        self,
        rates: Any,
        failure_rates: Any,
        repairs: Any,
        income: Any = 0,
        initial: Any = 0,
        preventive: Any = None,
        groups: Any = None,
        *,
        states: Any = None,
        failure_types: Any = None,
    ) -> None:
        model = FailureModel(
            rates, failure_rates, initial, states=states, failure_types=failure_types
        )
        self._failures = model._given(income, repairs, preventive)
        self._states, self._types = model._states, model._types
        self._menus = read_menus(preventive, repairs, self._states, self._types)
        self._groups = read_groups(groups, self._menus, self._types)
        self._has_preventive = preventive is not None
        earned = model._per_state(income, "income")
        self._process = Process(
            model._rates.matrix, model._failing, earned, model._start, self._menus
        )
        admissibility.laziest(self._menus, self._states)

    @property
    def failure_model(self) -> FailureModel:
        """The system up to its first failure, without maintenance."""
        return self._failures

    def under(self, repair: Any, preventive: Any = None) -> MaintainedSystem:
        """The system under a policy, which must be admissible, and applicable to the groups.

        Parameters
        ----------
        repair, preventive : list or dict
            The action for each failure type and for each working state, by index or name.

        Returns
        -------
        MaintainedSystem
            It gives the policy's chain, gains, counts of failures and simulated histories.
        """
        policy = self._actions(repair, preventive)
        require_applicable(self._groups, self._menus, policy, self._types)
        fix = "Leave one of them alone, or give it an action that leads elsewhere."
        admissibility.require_admissible(self._menus, policy, self._states, fix)
        return MaintainedSystem(self._failures, Compiled(self._process, policy))

    def long_run_gain(
        self, repair: Any, preventive: Any = None, *, rtol: float = RTOL, atol: float = ATOL
    ) -> Result:
        """Income less costs per unit time, from the start, in the long run.

        Parameters
        ----------
        repair, preventive : list or dict
            The action for each failure type and for each working state, by index or name.
        rtol, atol : float, optional
            The relative and the absolute error allowed.

        Returns
        -------
        Result
            The gain per unit time.
        """
        return self.under(repair, preventive).long_run_gain(rtol=rtol, atol=atol)

    def expected_gain(
        self, t: Any, repair: Any, preventive: Any = None, *, rtol: float = RTOL, atol: float = ATOL
    ) -> Result:
        """Income less costs up to ``t``, or up to each time of a sequence.

        Parameters
        ----------
        t : float or array_like
            The horizon.
        repair, preventive : list or dict
            The action for each failure type and for each working state, by index or name.
        rtol, atol : float, optional
            The relative and the absolute error allowed.

        Returns
        -------
        Result
            The expected gain, with that of any actions at time 0.
        """
        return self.under(repair, preventive).expected_gain(t, rtol=rtol, atol=atol)

    def age_replacement(self, cost: float, failure_cost: Any) -> Age:
        """Reset to the start at a fixed age for ``cost``, or at a failure; the menus play no part.


        Parameters
        ----------
        cost : float
            The cost of a reset at the fixed age.
        failure_cost : float, array_like or dict
            The whole cost of a reset at a failure: one number, or one per type.

        Returns
        -------
        Age
            It has ``gain(t)``, ``optimize()`` and ``best_restart()``.
        """
        failures = self._failures._given(cost, failure_cost)
        return Age(failures, self._process.income, cost, failure_cost)

    def optimize(
        self,
        t: float | None = None,
        *,
        method: str = "auto",
        repeats: int | None = None,
        paths: int = 100,
        seed: Any = None,
        rtol: float = RTOL,
        atol: float = ATOL,
        progress: Progress | None = None,
    ) -> Optimum:
        """The best fixed ``(repair, preventive)`` in the long run, or for the gain up to ``t``.

        ================== ======== =============================================================
        method             horizon  finds
        ================== ======== =============================================================
        "policy-iteration" long run the optimum, with a certificate; the default there
        "enumeration"      either   the optimum of at most 100,000 policies; the default up to t
        "local-search"     t        a policy that no single change improves
        "simulation"       t        the best mean of ``paths`` simulated histories
        "heuristic"        either   the first policy that the thesis's rule picks ``repeats`` times
        ================== ======== =============================================================

        ``value`` is the policy's true gain under every method. If a search under ``groups`` is
        cut short, ``error`` is the gap to what the best policy could still earn.

        Parameters
        ----------
        t : float, optional
            The horizon. By default it is the long run.
        method : str, optional
            One of those above.
        repeats : int, optional
            For the heuristic. By default it is the number of states, but at most 100.
        paths : int, optional
            The histories that are simulated for each policy.
        seed : int or numpy.random.Generator, optional
            The source of their randomness.
        rtol, atol : float, optional
            The relative and the absolute error allowed.
        progress : callable, optional
            Called now and then with the share of the work that is done.

        Returns
        -------
        Optimum
            The policy, as indices into the menus, and its gain.
        """
        request = Request.checked(rtol, atol, method, progress, METHODS)
        t = None if t is None or t == math.inf else NONNEGATIVE.one(t, "t")
        if method == "auto":
            method = "policy-iteration" if t is None else "enumeration"
        optimizer = self._optimizer(request)
        if method == "enumeration":
            found = optimizer.by_enumeration(t)
        elif method == "heuristic":
            repeats = min(self._states.size, _MOST_REPEATS) if repeats is None else repeats
            lifetime = None if self._has_preventive else self._failures._rates
            found = optimizer.by_heuristic(lifetime, whole(repeats, "repeats", 1))
        elif method == "policy-iteration":
            if t is not None:
                raise ModelError(
                    "Policy iteration finds the best policy in the long run. Leave t out, or use "
                    'method="enumeration" or "local-search".'
                )
            found = optimizer.by_iteration()
        elif t is None:
            raise ModelError(f"The method {method!r} needs a horizon. Give t.")
        elif method == "local-search":
            found = optimizer.by_local_search(t)
        else:
            found = optimizer.by_simulation(POSITIVE.one(t, "t"), paths, seed)
        value, error, proved = self._judged(found, t, request)
        proved = proved and self._failures._exact
        stats = {"method": method, **found.stats}
        if "changes" in stats:
            stats["changes"] = [(step, self._indices(policy)) for step, policy in stats["changes"]]
        if found.proved_bound < math.inf:
            stats["upper_bound"] = found.proved_bound
        request.report(1.0)
        return Optimum(self._indices(found.policy), value, error, proved, stats=stats)

    def _judged(self, found: Found, t: float | None, request: Request) -> tuple[float, float, bool]:
        """The policy's gain, its distance to the truth and to the optimum, and whether proved."""

        def within(value: float, error: float) -> bool:
            size = self._process.turnover(value, 1 if t is None else t)
            return bool(error <= request.allowed(size))

        error = max(found.proved_bound - found.value, found.value - found.floor) * _ROUNDED_UP
        if within(found.value, error):
            return found.value, error, True
        under = MaintainedSystem(self._failures, Compiled(self._process, found.policy))
        ask = under.long_run_gain if t is None else partial(under.expected_gain, t)
        gain = ask(rtol=request.rtol, atol=request.atol)
        proved = gain.proved and within(gain.value, found.proved_bound - gain.value)
        gap = (found.proved_bound if proved else found.bound) - gain.value
        return gain.value, max(gain.error, gap * _ROUNDED_UP), proved

    def _optimizer(self, request: Request) -> Optimizer:
        inner = Request(request.rtol, request.atol, progress=request.progress)
        return Optimizer(self._process, self._groups, self._states, inner)

    def all_gains(
        self, t: float | None = None, *, rtol: float = RTOL, atol: float = ATOL
    ) -> dict[int, float]:
        """The long-run gain, or that up to ``t``, of each usable policy, by its number.

        Parameters
        ----------
        t : float, optional
            The horizon. By default it is the long run.
        rtol, atol : float, optional
            The relative and the absolute error allowed.

        Returns
        -------
        dict of int to float
            The gains, by ``policy_number``.
        """
        optimizer = self._optimizer(checks.tolerances(rtol, atol))
        t = None if t is None or t == math.inf else NONNEGATIVE.one(t, "t")
        policies = optimizer.policies(t)
        gains = enumeration.gains(self._process, policies, t, optimizer.request)
        scale = self._process.turnover(gains.value, 1.0 if t is None else t)
        scale = np.full(scale.size, scale.max())
        values = finish(gains, optimizer.request, "enumeration", scale=scale).value
        return dict(sorted(zip(map(self._number, policies), values.tolist(), strict=True)))

    @cached_property
    def n_policies(self) -> int:
        """The ways to pick an action from each menu, admissible or not."""
        sizes, counts = np.unique(self._menus.sizes, return_counts=True)
        return math.prod(
            size**count for size, count in zip(sizes.tolist(), counts.tolist(), strict=True)
        )

    def policy_number(self, repair: Any, preventive: Any = None) -> int:
        """The thesis's number of a policy: its rank from 1, preventive indices first.

        Parameters
        ----------
        repair, preventive : list or dict
            The action for each failure type and for each working state, by index or name.

        Returns
        -------
        int
            A number from 1 to ``n_policies``.
        """
        return self._number(self._actions(repair, preventive))

    def policy(self, number: int) -> Policy:
        """The ``(repair, preventive)`` with this number.

        Parameters
        ----------
        number : int
            From 1 to ``n_policies``, as ``policy_number`` gives it.

        Returns
        -------
        tuple
            Two lists of indices into the menus. The second is ``None`` without preventive menus.
        """
        if not (isinstance(number, numbers.Integral) and 1 <= int(number) <= self.n_policies):
            raise ModelError(f"number is {number!r}. Give a whole number from 1 to n_policies.")
        rest, digits = int(number) - 1, []
        for size in self._menus.sizes[::-1].tolist():
            rest, digit = divmod(rest, size)
            digits.append(digit)
        return self._indices(self._menus.offsets[:-1] + digits[::-1])

    def describe(self, repair: Any, preventive: Any = None) -> dict[str, dict[Hashable, str]]:
        """A policy in words: each failure type's repair, and each critical state's action.

        Parameters
        ----------
        repair, preventive : list or dict
            The action for each failure type and for each working state, by index or name.

        Returns
        -------
        dict
            ``"repair"`` maps failure types to text, and any ``"preventive"`` maps states to text.
        """
        policy, m = self._actions(repair, preventive), self._states.size
        words = {"repair": {self._types[j]: self._said(a) for j, a in enumerate(policy[m:])}}
        if self._has_preventive:
            acting = np.flatnonzero(~self._menus.idle[policy[:m]])
            words["preventive"] = {self._states[i]: self._said(policy[i]) for i in acting}
        return words

    def _said(self, action: int) -> str:
        menus = self._menus
        if action in menus.labels:
            return menus.labels[action]
        if (target := menus.targets[action]) < menus.n_states:
            return f"go to {self._states.phrase(target)}"
        return f"action {action - menus.offsets[menus.owners[action]]}, to a random state"

    def _number(self, policy: Indices) -> int:
        number, digits = 0, policy - self._menus.offsets[:-1]
        for size, digit in zip(self._menus.sizes.tolist(), digits.tolist(), strict=True):
            number = number * size + digit
        return number + 1

    def _indices(self, policy: Indices) -> Policy:
        chosen, m = (policy - self._menus.offsets[:-1]).tolist(), self._states.size
        return chosen[m:], chosen[:m] if self._has_preventive else None

    def _actions(self, repair: Any, preventive: Any) -> Indices:
        """A user's policy as an action for each owner. A state without a choice is left alone."""
        m, menus = self._states.size, self._menus
        defaults = menus.first(menus.idle | (menus.sizes == 1)[menus.owners])
        parts = (
            self._chosen({} if preventive is None else preventive, self._states, 0, defaults[:m]),
            self._chosen(repair, self._types, m, defaults[m:]),
        )
        return np.concatenate(parts)

    def _chosen(self, given: Any, names: Names, first: int, defaults: Indices) -> Indices:
        menus, what = self._menus, "repair" if first else "preventive"
        entries, owners = per_owner(given, names, what), first + np.arange(names.size)
        plain = np.array(
            [entry if type(entry) is int and abs(entry) < 2**31 else -1 for entry in entries]
        )
        actions = menus.offsets[owners] + plain
        for i in np.flatnonzero((plain < 0) | (plain >= menus.sizes[owners])):
            if entries[i] is not None:
                actions[i] = menus.find(owners[i], entries[i], f"The menu of {names.phrase(i)}")
            elif defaults[i] < menus.costs.size:
                actions[i] = defaults[i]
            else:
                raise ModelError(
                    f"{what} has no action for {names.phrase(i)}. Choose one of its menu."
                )
        return actions

    def _curves(self) -> list[Curves]:
        life, best = self._failures.lifetime, self.optimize()
        ages = np.linspace(0, life.isf(1e-3), 201)
        t = 3 * ages[1:]
        gain = self.expected_gain(t, *best.policy).value / t
        low, high = min(gain.min(), best.value), max(gain.max(), best.value)
        margin = max((high - low) / 10, abs(high) / 100) or 1.0  # A flat line shows no noise.
        limit = [Mark("limit", math.inf, self._failures.hazard_limit())]
        survival, hazard = {"survival": life.sf(ages)}, {"hazard": life.hazard(ages)}
        gains, long_run = {"gain up to the horizon": gain}, [Mark("long run", math.inf, best.value)]
        policy = Curves("Best long-run policy", "horizon", "gain per unit time", t, gains, long_run)
        return [
            Curves("Life without maintenance", "age", "survival", ages, survival),
            Curves("Hazard without maintenance", "age", "failure rate", ages, hazard, limit),
            replace(policy, y_range=(low - margin, high + margin)),
        ]

    def __repr__(self) -> str:
        m, f = self._states.size, self._types.size
        return f"<RepairableSystem with {m:,} working states and {f:,} failure types>"
