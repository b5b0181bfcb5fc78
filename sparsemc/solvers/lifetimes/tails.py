"""The law of a time to absorption, to relative accuracy in both tails, by the cheapest method."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import ATOL, Request
from sparsemc.numerics.arrays import Mask, Vector
from sparsemc.solvers.lifetimes.steps import Lifetime
from sparsemc.solvers.lifetimes.tail_limit import TailLimit
from sparsemc.solvers.lifetimes.tail_squaring import TailSquaring
from sparsemc.solvers.lifetimes.tail_walk import FLOW, GONE, MASS, TailWalk
from sparsemc.solvers.transient.evolve import evolve

#: Up to this many states, squaring beats walking at any time, and needs no compiler.
_TINY = 24
#: Up to this many states, squaring is the method for times that a walk does not reach.
_DENSE = 400
#: The inner-loop steps, a few seconds' worth, that a larger chain may spend on walking.
_WALK_BUDGET = 1e9
#: The same, in stages, where no other method has given enough digits.
_LAST_BUDGETS = 1e8, 1e9, 3e9, 1e10
#: The accuracy asked of the general methods, and the least that is accepted from them.
_RTOL, _LEAST_RTOL = 1e-10, 1e-7
#: Numbers of steps are capped here, so that they stay finite. Logarithms go on in a line.
_MOST_STEPS = 1e280
#: After this many e-folds of decay for each state, weights and powers of the time, which are at
#: most some thousand e-folds a state, no longer show in a hazard or in the logarithm of a tail.
#: The second number serves chains too large to square, and is within ``_LEAST_RTOL``.
_AGELESS, _NEARLY_AGELESS = 1e20, 1e11
#: The step from which a periodic law's hazard is compared with the next ones, and how closely.
_CYCLING, _STEADY = 2.0**40, 1e-9


class Tails:
    """Logarithms of the survival function and its relatives, at finite times from 0 on.

    With ``loops``, the diagonal of a sub-stochastic matrix, time is discrete. With ``watched``,
    the mass counts only from that state on. ``flow`` is a nonnegative observable to take the place
    of the leak in ``log_flow`` and ``hazard``, and rules out ``log_gone``. Values below
    ``exp(-depth)`` may come out too small.
    """

    def __init__(
        self,
        rates: Rates,
        start: Vector,
        loops: Vector | None = None,
        watched: int = 0,
        flow: Vector | None = None,
    ) -> None:
        self._plain = flow is None and not watched
        flow = rates.leak if flow is None else flow
        self._empty = not start.any()
        if isinstance(rates, SparseRates) and rates.n <= _DENSE and not self._empty:
            # Slower states that are never entered would set the scale of the powers.
            part = rates.restrict(rates.reachable(start > 0, forward=True))
            loops, flow = None if loops is None else part.take(loops), part.take(flow)
            rates, start, watched = part.rates, part.take(start), int(part.keep[:watched].sum())
        self._life = Lifetime(rates, start, loops, watched, flow)
        self._rates, self._start, self._loops, self._watched, self._flow = self._life

    @cached_property
    def _walk(self) -> TailWalk:
        return TailWalk(self._life)

    @cached_property
    def _squaring(self) -> TailSquaring:
        return TailSquaring(self._life)

    @cached_property
    def limit(self) -> TailLimit:
        return TailLimit(self._rates, self._start, self._loops)

    def oscillates(self) -> bool:
        """Whether a discrete hazard keeps cycling. A large periodic law is taken to."""
        if self._loops is None or self._empty or not self.limit.periodic:
            return False
        if self._rates.n > _DENSE:
            return True
        late = self.hazard(_CYCLING + np.arange(self._rates.n + 1, dtype=float))
        return bool(np.ptp(late) > _STEADY * late.max())

    def log_mass(self, times: Vector, depth: float = math.inf) -> Vector:
        offset, logs = self._read(times, [MASS], depth)
        return np.minimum(offset + logs[:, 0], 0.0)

    def log_flow(self, times: Vector, depth: float = math.inf) -> Vector:
        offset, logs = self._read(times, [FLOW], depth)
        return offset + logs[:, 0]

    def log_gone(self, times: Vector, depth: float = math.inf) -> Vector:
        """For times by which about half of the mass is gone at most."""
        offset, logs = self._read(times, [GONE], depth)
        return offset + logs[:, 0]

    def hazard(self, times: Vector) -> Vector:
        """Flow over mass, or NaN where there is no mass."""
        _, logs = self._read(times, [MASS, FLOW], math.inf)
        with np.errstate(invalid="ignore"):
            return np.exp(logs[:, 1] - logs[:, 0])

    def _read(self, times: Vector, columns: list[int], depth: float) -> tuple[Vector, Vector]:
        offset, logs = np.zeros(times.size), np.full((times.size, len(columns)), -math.inf)
        if self._empty or not times.size:
            return offset, logs
        late = self._ageless(times, depth)
        if late.any():
            offset[late], logs[late] = self._geometric(times[late], columns)
        if not late.all():
            times = times[~late]
            capped = np.minimum(times, _MOST_STEPS / max(self._rates.exit.max(), 1.0))
            found, logs[~late] = self._computed(capped, columns, depth)
            beyond = (times > capped) & (found < -_AGELESS)
            with np.errstate(over="ignore"):
                found[beyond] *= times[beyond] / capped[beyond]
            offset[~late] = found
        return offset, logs

    def _ageless(self, times: Vector, depth: float) -> Mask:
        """The times at which only the least decay rate shows, where that spares much work."""
        n, none = self._rates.n, np.zeros(times.size, bool)
        if not (self._plain and n > _TINY and depth == math.inf):
            return none
        folds = n * (_AGELESS if n <= _DENSE else _NEARLY_AGELESS)
        if float(times.max()) * float(self._rates.exit.max()) < folds:
            return none
        if (geometric := self.limit.geometric) is None:
            return none
        return times > folds / geometric[0]

    def _geometric(self, times: Vector, columns: list[int]) -> tuple[Vector, Vector]:
        assert self.limit.geometric is not None
        rate, slope = self.limit.geometric
        with np.errstate(over="ignore"):
            offset = times * slope
        logs = {MASS: np.zeros(times.size), FLOW: np.full(times.size, math.log(rate))}
        return offset, np.column_stack([logs[column] for column in columns])

    def _computed(self, times: Vector, columns: list[int], depth: float) -> tuple[Vector, Vector]:
        offset, logs = np.empty(times.size), np.empty((times.size, len(columns)))
        n = self._rates.n
        dense = isinstance(self._rates, SparseRates) and n <= _DENSE
        near = np.zeros(times.size, bool)
        if not dense or n > _TINY or self._watched:  # Squaring lets a late state underflow early.
            budget = min(30 * n**3, _WALK_BUDGET) if dense else _WALK_BUDGET
            if times.max() * self._rates.exit.max() * n > 100 * budget:
                budget /= 20  # Only a mass that soon fades would bring the time within reach.
            near = self._walk.reaches(times, depth, budget)
        if near.any():
            offset[near], logs[near] = self._walk.read(times[near], columns, depth)
        if not near.all():
            read = self._squaring.read if dense else self._stiff
            offset[~near], logs[~near] = read(times[~near], columns, depth)
        return offset, logs

    def _stiff(self, times: Vector, columns: list[int], depth: float) -> tuple[Vector, Vector]:
        """Ask the general methods, and walk on only where their answer has too few digits."""
        rates, request = self._rates, Request(_RTOL, 0.0)
        observables = {MASS: (np.arange(rates.n) >= self._watched).astype(float), FLOW: self._flow}
        found = evolve(
            rates,
            self._start,
            times if self._loops is None else [int(steps) for steps in times],
            request,
            rewards=[observables[column] for column in columns if column != GONE],
            totals=[rates.leak] * (GONE in columns),
            loops=self._loops,
        )
        with np.errstate(divide="ignore"):
            offset, logs = np.zeros(times.size), np.log(np.maximum(found.value, 0.0))
            unknown = (found.error > _LEAST_RTOL * found.value) & (np.log(found.error) > -depth)
        rows = unknown.any(axis=1)
        if rows.any() and (further := self._further(times[rows], columns, depth)) is not None:
            offset[rows], logs[rows] = further
        elif rows.any():  # Accept an absolute error where no logarithm was asked for, or raise.
            least = request.within(_LEAST_RTOL, ATOL if depth < math.inf else 0.0)
            advice = "The law is too large and stiff for so far a tail. Ask at an earlier time."
            least.finish(
                found.value, found.error, proved=found.proved, method=found.method, advice=advice
            )
        return offset, logs

    def _further(
        self, times: Vector, columns: list[int], depth: float
    ) -> tuple[Vector, Vector] | None:
        """Walk on, to the times or until the hazard has reached its limit."""
        plain = self._plain and depth == math.inf and GONE not in columns
        for budget in _LAST_BUDGETS:
            near = self._walk.reaches(times, depth, budget)
            if near.all():
                return self._walk.read(times, columns, depth)
            if not (plain and isinstance(self._rates, SparseRates) and self.limit.geometric):
                continue
            if (level := self._walk.level(self.limit.geometric[0], times[~near])) is not None:
                offset, logs = self._geometric(times, columns)
                offset += level
                if near.any():
                    offset[near], logs[near] = self._walk.read(times[near], columns, depth)
                return offset, logs
        return None
