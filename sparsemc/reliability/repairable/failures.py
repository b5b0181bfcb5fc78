"""The failure model of chapter 3: a phase-type lifetime that ends in one of several ways."""

from __future__ import annotations

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory, validation
from sparsemc.core.answers.axes import Axes
from sparsemc.core.arguments import FINITE, NONNEGATIVE, POSITIVE
from sparsemc.core.classes import partition
from sparsemc.core.request import ATOL, RTOL, UNDERFLOW, Request
from sparsemc.core.result import Result, inexact_in, result_on
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type import PhaseType
from sparsemc.phase_type.phases import Phases, with_leak
from sparsemc.queries.quasi_stationary import quasi_stationary
from sparsemc.reliability import checks
from sparsemc.reliability.figures import finish, longest_row
from sparsemc.reliability.repairable import hazards
from sparsemc.reliability.repairable.compiled import pointing
from sparsemc.reliability.repairable.menus import per_owner, read_law
from sparsemc.reliability.repairable.names import Names
from sparsemc.solvers.linear.goal import Goal
from sparsemc.solvers.linear.system import System
from sparsemc.solvers.transient.evolve import evolve

#: The share of the tolerance for each solve of a formula that combines several.
_SHARE = 0.1


class FailureModel:
    """Working states that a system moves among, until it fails in one of several ways.

    Parameters
    ----------
    rates : array_like or sparse matrix
        The sub-generator of the ``m`` working states, with its negative diagonal.
    failure_rates : array_like or sparse matrix
        ``m`` by ``f``: the rate of each type of failure. With ``rates``, each row sums to 0.
    initial : state, array_like or dict, optional
        A working state, or a law over them: a vector or a dict by state.
    states, failure_types : sequence, optional
        Names, which may then stand for indices everywhere.

    Examples
    --------
    >>> wear = FailureModel([[-2, 1], [0, -2]], [[1, 0], [0, 2]])
    >>> wear.type_probabilities().value.round(6), round(wear.mean_life(given=1).value, 6)
    (array([0.5, 0.5]), 1.0)
    """

    #: False if some input came as a ``Result`` with an error, which no bound here covers.
    _exact = True

    def __init__(
        self,
        rates: Any,
        failure_rates: Any,
        initial: Any = 0,
        *,
        states: Any = None,
        failure_types: Any = None,
    ) -> None:
        self._states = Names(states, validation.as_csr(rates, "rates")[0].shape[0], "state")
        parts = validation.split(rates, "rates", self._states.given)
        self._failing, epsilon = _read_failure_rates(failure_rates, self._states)
        self._types = Names(failure_types, self._failing.shape[1], "failure type")
        self._states.warn_of_integers("states")
        self._types.warn_of_integers("failure_types")
        self._rates = with_leak(parts.rates, self._failing.sum(axis=1))
        #: The relative error of a state's summed failure rates.
        self._rounding = max(longest_row(self._failing) - 1, 0) * UNIT_ROUNDOFF
        self._check_rows(parts.diagonal, max(epsilon, parts.epsilon))
        self._exact = not inexact_in([rates, failure_rates, initial])
        self._start = np.zeros(self._states.size)
        initial = self._states.in_order(initial, "initial", law=True)
        if self._states.is_one(initial):
            self._start[self._states.index(initial, "initial")] = 1.0
        else:
            support, weights = read_law(initial, self._states, "initial")
            self._start[support] = weights

    def _check_rows(self, diagonal: Vector, epsilon: float) -> None:
        rates, terms = self._rates, np.diff(self._rates.rows.indptr) + np.diff(self._failing.indptr)
        off = np.abs(rates.exit + diagonal) > validation.sum_tolerance(terms, epsilon) * rates.exit
        if off.any():
            i = int(np.argmax(off))
            raise ModelError(
                f"The rates of {self._states.phrase(i)} do not balance: its rows of rates and "
                f"failure_rates sum to {float(rates.exit[i] + diagonal[i])!r}, and must sum to 0. "
                f"Set the diagonal entry to {-float(rates.exit[i])!r}, or correct the others."
            )
        mortal = rates.reachable(rates.leak > 0, forward=False)
        if not mortal.all():
            raise ModelError(
                f"The {self._states.phrase(np.argmin(mortal))} can never fail: no state that it "
                "leads to has a failure rate. Add one, or a transition to a state that has."
            )

    @property
    def rates(self) -> sp.csr_array:
        """The sub-generator of the working states, as a new matrix."""
        return sp.csr_array(self._rates.matrix - sp.diags_array(self._rates.exit))

    @property
    def failure_rates(self) -> sp.csr_array:
        """The rate of each type of failure in each working state, as a new matrix."""
        return self._failing.copy()

    @cached_property
    def lifetime(self) -> PhaseType:
        """The time to the first failure, with its survival function, density and hazard."""
        return PhaseType._of(Phases(self._start, 0.0, self._rates))

    @property
    def is_acyclic(self) -> bool:
        """Whether no working state can be entered twice."""
        return partition(self._rates).count == self._rates.n

    def type_probabilities(
        self, *, after: float = 0, all_states: bool = False, rtol: float = RTOL, atol: float = ATOL
    ) -> Result:
        """The probability that the failure is of each type, and comes later than ``after``.

        Under ``all_states`` there is a row for each start: the matrix ``B`` of Lemma 2.2.

        Parameters
        ----------
        after : float, optional
            Count only failures later than this age.
        all_states : bool, optional
            Answer for every working state as the start.
        rtol, atol : float, optional
            The relative and the absolute error allowed.

        Returns
        -------
        Result
            A probability for each failure type.
        """
        request, after = checks.tolerances(rtol, atol), NONNEGATIVE.one(after, "after")
        m, f = self._failing.shape
        if not (all_states or after):
            found = self._solver(request, forward=True)(self._start).weighted(
                self._failing.T.tocsr()
            )
            return self._finish(found, request, "absorption", states=self._types.given)
        memory.require(48 * m * f * all_states, "A row for each state", "Ask for one start.")
        solve, columns = self._solver(request), []
        for j in range(f):
            column = solve(self._failing[:, [j]].toarray().ravel())
            column = self._later(column, after, request) if after else column
            columns.append(column if all_states else column.weighted(self._start))
        table = Bounded.joined(columns, -1, np.stack)
        return self._finish(table, request, "absorption", states=self._types.given)

    def _later(self, column: Bounded, t: float, request: Request) -> Bounded:
        """``exp(Q t) column``. The relative error of a nonnegative column is carried over."""
        inner = request.within(_SHARE * request.rtol, _SHARE * request.atol)
        found = evolve(self._rates, None, [t], inner, rewards=[column.value.clip(min=0)])
        value, error, held = found.value[0], found.error[0], column.value > 0
        relative = (column.error[held] / column.value[held]).max(initial=0.0)
        error = error + relative * (value + error) + column.error[~held].max(initial=0.0)
        share = self._rounding * (2 * self._rates.n + self._rates.leak.max() * t + 1) * 1.01
        return Bounded(value, error, share * value, found.proved)

    def mean_life(
        self, *, given: Any = None, all_states: bool = False, rtol: float = RTOL, atol: float = ATOL
    ) -> Result:
        """The mean time to failure, ``given`` that it is of a type or of one in a list.

        It is infinite where that cannot happen, by the convention of Lemma 2.4.

        Parameters
        ----------
        given : failure type or list, optional
            The types to condition on. By default there is no condition.
        all_states : bool, optional
            Answer for every working state as the start.
        rtol, atol : float, optional
            The relative and the absolute error allowed.

        Returns
        -------
        Result
            The mean time.
        """
        request = checks.tolerances(rtol, atol)
        if given is None:
            return self.income_until_failure(1.0, all_states=all_states, rtol=rtol, atol=atol)
        solve = self._solver(request.within(rtol or RTOL, 0.0))
        leak = self._failing @ self._types.mask(given, "given").astype(float)
        chance, possible = solve(leak), self._rates.reachable(leak > 0, forward=False)
        weighted = solve(chance.value).widened(solve(chance.error).value * 2)
        weighted = weighted.widened(input_error=weighted.input_error)
        if not all_states:
            chance, weighted = chance.weighted(self._start), weighted.weighted(self._start)
            possible = np.asarray(possible[self._start > 0].any())
        if np.any(possible & (chance.value < UNDERFLOW)):
            raise ModelError(
                f"A failure of type {given!r} is possible, but its probability is below "
                f"{UNDERFLOW:g}, which is too small to condition on. Start nearer to it."
            )
        mean = (weighted / chance).where(~possible, Bounded(math.inf))
        return self._finish(
            mean, request, "absorption", states=self._states.given if all_states else None
        )

    def income_until_failure(
        self, income: Any, *, all_states: bool = False, rtol: float = RTOL, atol: float = ATOL
    ) -> Result:
        """The mean total of an income per unit time in each state (Lemma 4.5).

        Parameters
        ----------
        income : float, array_like or dict
            One rate for all working states, or one each. A dict gives 0 to those it lacks.
        all_states : bool, optional
            Answer for every working state as the start.
        rtol, atol : float, optional
            The relative and the absolute error allowed.

        Returns
        -------
        Result
            The mean total.
        """
        model = self._given(income)
        request, income = checks.tolerances(rtol, atol), self._per_state(income, "income")
        solve = self._solver(request)
        total = solve(income)
        size = solve(np.abs(income)) if income.min() < 0 else total
        if not all_states:
            total, size = total.weighted(self._start), size.weighted(self._start)
        states = self._states.given if all_states else None
        return model._finish(total, request, "absorption", scale=size.value, states=states)

    def lifetime_given(self, failure_types: Any) -> PhaseType:
        """The time to failure, given that it is of this type or of one in a list.

        Parameters
        ----------
        failure_types : failure type or list
            The types to condition on.

        Returns
        -------
        PhaseType
            The conditional law.
        """
        leak = self._failing @ self._types.mask(failure_types, "failure_types").astype(float)
        chance = self._solver(Request(1e-12, 0.0))(leak).value
        if not self._start @ chance > 0:
            raise ModelError(
                f"The start cannot lead to the failure type {failure_types!r}, or so rarely that "
                "the probability underflows."
            )
        # Each rate is weighted by the chance of that end after the jump, over the chance before.
        kept = np.flatnonzero(chance > 0)
        chance, start = chance[kept], (self._start * chance)[kept]
        moves = (
            sp.diags_array(1 / chance) @ self._rates.matrix[kept][:, kept] @ sp.diags_array(chance)
        )
        return PhaseType._of(Phases.of(start / start.sum(), 0.0, moves, leak[kept] / chance, False))

    def hazard(self, t: Any) -> Any:
        """The failure rate at age ``t`` where nothing is seen but that the system still works.

        Parameters
        ----------
        t : float or array_like
            The ages.

        Returns
        -------
        float or ndarray
            The hazard at each age.
        """
        return self.lifetime.hazard(t)

    def hazard_turns(self, until: float | None = None) -> list[tuple[float, str]]:
        """The hazard's shape: each age from which it is "rising" or "falling", from 0 on.

        A constant hazard gives no entry. The search ends at ``until``, by default the age that
        one system in 1e12 reaches.

        Parameters
        ----------
        until : float, optional
            The last age to search.

        Returns
        -------
        list of (float, str)
            Ages in rising order, each with "rising" or "falling".
        """
        end = self.lifetime.isf(1e-12) if until is None else POSITIVE.one(until, "until")
        return hazards.turns(self._rates, self._start, float(end))

    def hazard_limit(self) -> float:
        """The limit of the hazard: the decay rate of the states that the start leads to.

        Returns
        -------
        float
            The hazard at great ages.
        """
        return float(self.quasi_stationary().stats["decay_rate"])

    def quasi_stationary(self, *, rtol: float = RTOL, atol: float = ATOL) -> Result:
        """The limit of the law of the working state, given no failure so far (Remark 3.6).

        Parameters
        ----------
        rtol, atol : float, optional
            The relative and the absolute error allowed.

        Returns
        -------
        Result
            A probability for each working state. ``stats["decay_rate"]`` is the limit of the
            hazard.
        """
        found = quasi_stationary(self.lifetime.chain, rtol=rtol, atol=atol)
        proved = found.proved and self._exact and not self._rounding
        axes = Axes(states=self._states.given, law=True)
        return result_on(axes, found.value[:-1], found.error, proved, found.method, found.stats)

    def intensity(self, t: float, observed: Any = ()) -> float:
        """The failure rate at age ``t``, given what has been seen of the working state.

        With nothing observed this is the hazard, and where the last block is one state it is that
        state's failure rate.

        Parameters
        ----------
        t : float
            The age.
        observed : list of (float, states), optional
            Times from 0 on. From each to the next, the system was in those states, which are a
            block of a partition.

        Returns
        -------
        float
            The failure rate.

        Examples
        --------
        >>> wear = FailureModel([[-2, 1], [0, -2]], [[1, 0], [0, 2]])
        >>> round(wear.intensity(1), 6), wear.intensity(1, [(0, 0), (0.4, 1)])
        (1.5, 2.0)
        """
        t, blocks = NONNEGATIVE.one(t, "t"), hazards.read_blocks(observed, self._states)
        blocks = [(since, block) for since, block in blocks if since <= t]
        if not blocks:
            return float(self.hazard(t))
        return hazards.intensity(self._rates, self._start, blocks, t)

    def split_types(self) -> FailureModel:
        """The equivalent model in which each type has one state before it (Remark 3.3).

        Its types are named ``(type, state)``, in the order of the types and then of the states.

        Returns
        -------
        FailureModel
            A new model with the same lifetime.
        """
        failing = self._failing.tocsc()
        states, types = failing.tocoo().coords
        names = [(self._types[j], self._states[i]) for j, i in zip(types, states, strict=True)]
        split = pointing(states, self._states.size).T @ sp.diags_array(failing.data)
        return self._with_types(split, names)

    def merge_types(self, groups: Any) -> FailureModel:
        """The equivalent model with one type for each group, followed by the other types.

        Parameters
        ----------
        groups : list of lists
            Disjoint groups of failure types.

        Returns
        -------
        FailureModel
            A new model, whose types are named by tuples of the old ones.
        """
        merged = self._types.partition(groups, "groups")
        names = [tuple(self._types[j] for j in group) for group in merged]
        column = np.full(self._types.size, -1)
        for k, group in enumerate(merged):
            column[group] = k
        alone = np.flatnonzero(column < 0)
        column[alone] = len(merged) + np.arange(alone.size)
        names += [(self._types[j],) for j in alone]
        return self._with_types(self._failing @ pointing(column, len(names)), names)

    def repair_menus(
        self, *, minimal: Any = None, replacement: Any = None, restart: Any = 0
    ) -> list[list[tuple[Any, float, str]]]:
        """Ready-made menus, with the actions whose cost (one, or one per type) is given.

        A "minimal repair" returns to the state before the failure, and a "replacement" leads to
        ``restart``, a state or a law.

        Parameters
        ----------
        minimal, replacement : float, array_like or dict, optional
            The cost of that action. Give one or both.
        restart : state, array_like or dict, optional
            Where a replacement leads.

        Returns
        -------
        list of lists
            A menu for each failure type, as ``repairs`` of ``RepairableSystem``.
        """
        menus: list[list[tuple[Any, float, str]]] = [[] for _ in range(self._types.size)]
        if minimal is None and replacement is None:
            raise ModelError("No action has a cost. Give minimal=, replacement= or both.")
        if minimal is not None:
            costs = self._per_type(minimal, "minimal")
            for menu, state, cost in zip(menus, self._predecessors(), costs, strict=True):
                menu.append((state, float(cost), "minimal repair"))
        if replacement is not None:
            for menu, cost in zip(menus, self._per_type(replacement, "replacement"), strict=True):
                menu.append((restart, float(cost), "replacement"))
        return menus

    def _predecessors(self) -> list[int]:
        failing = self._failing.tocsc()
        counts = np.diff(failing.indptr)
        if (counts != 1).any():
            j = int(np.argmax(counts != 1))
            raise ModelError(
                f"The {self._types.phrase(j)} occurs in {counts[j]} states, and a minimal repair "
                "needs one to return to. Use the model from split_types()."
            )
        return failing.indices.tolist()

    def _with_types(self, failing: Any, names: list[Any]) -> FailureModel:
        states = self._states.given
        other = FailureModel(self.rates, failing, self._start, states=states, failure_types=names)
        other._exact = self._exact
        return other

    def _given(self, *inputs: Any) -> FailureModel:
        """The model for answers that rest on further ``inputs``, which may be inexact."""
        if not inexact_in(inputs):
            return self
        other = copy.copy(self)
        other._exact = False
        return other

    def _finish(self, figure: Bounded, request: Request, method: str, **axes: Any) -> Result:
        """As ``finish``, but an estimate if some input is inexact."""
        figure = replace(figure, proved=figure.proved and self._exact)
        return finish(figure, request, method, **axes)

    def _as_start(self, law: Vector) -> Any:
        """A chain's start, which makes estimates of its answers if some input is inexact."""
        return law if self._exact else Result(law, 0.0, False, "given")

    def _started(self, start: Vector) -> FailureModel:
        """A copy with another start."""
        other = copy.copy(self)
        other._start = start
        vars(other).pop("lifetime", None)
        return other

    def _per_state(self, given: Any, what: str) -> Vector:
        return _numbers(given, self._states, what)

    def _per_type(self, given: Any, what: str) -> Vector:
        return _numbers(given, self._types, what)

    def _solver(self, request: Request, *, forward: bool = False) -> Any:
        """A function that solves with the sub-generator, and keeps its factors between calls."""
        system = System(self._rates, request, forward=forward)
        goal = Goal(_SHARE * request.rtol, _SHARE * request.atol)

        def solve(b: Vector) -> Bounded:
            found = system.solve(b, goal)
            input_error = 2.01 * (self._rates.n + 1) * self._rounding * found.scale
            return Bounded(found.x, found.error + 2 * UNIT_ROUNDOFF * found.scale, input_error)

        return solve

    def __repr__(self) -> str:
        m, f = self._failing.shape
        return f"<FailureModel with {m:,} working states and {f:,} failure types>"


def _numbers(given: Any, names: Names, what: str) -> Vector:
    """One number for all, a list, or a dict by name in which the others are 0."""
    given = names.in_order(given, what)
    given = per_owner(given, names, what, 0.0) if isinstance(given, dict) else given
    return checks.one_each(given, names.size, what, names.kind, FINITE)


def _read_failure_rates(given: Any, states: Names) -> tuple[sp.csr_array, float]:
    """A copy of the matrix, and its precision. A vector is a single type."""
    if not sp.issparse(given) and validation.real_array(given, "failure_rates").ndim == 1:
        given = np.asarray(given)[:, None]
    matrix, epsilon = validation.as_csr(given, "failure_rates")
    if matrix.shape[0] != states.size:
        raise ModelError(
            f"failure_rates has shape {matrix.shape}. Give {states.size} rows, one per working "
            "state, and a column per failure type."
        )
    matrix = matrix.copy()
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if (bad := ~(np.isfinite(matrix.data) & (matrix.data > 0))).any():
        at = int(np.argmax(bad))
        state, column = (index[at] for index in matrix.tocoo().coords)
        raise ModelError(
            f"failure_rates is {matrix.data[at]:g} for {states.phrase(state)} and failure type "
            f"{column}. Give a finite rate that is 0 or more."
        )
    return matrix, epsilon
