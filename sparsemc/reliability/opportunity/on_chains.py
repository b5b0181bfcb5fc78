"""The model's curves where all laws are phase-type: exact, and without quadrature.

Restart a law ``(beta, S)`` whenever it ends, and its phase is a chain ``D = S + s beta`` with the
law ``v(t)``. The renewal function is the total of the reward ``s = -S 1``. Let ``w(t)`` be the
same law for the opportunities ``(alpha, T)``. From each pair of phases, the failures ``x`` before
the next opportunity solve ``-(D ⊕ T) x = s ⊗ 1``, so that

    E M(t + Z_t) = M(t) + (v(t) ⊗ w(t)) x,    E Z_t = w(t) (-T)⁻¹ 1,
    η(t) = (v(t) ⊗ alpha) x / EY.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type import PhaseType
from sparsemc.reliability.figures import bounded, drift, rates_of
from sparsemc.reliability.opportunity.laws import GeneralLaw
from sparsemc.solvers.linear.system import System
from sparsemc.solvers.transient.evolve import evolve

#: Tolerances of each ingredient. They leave room for a formula that combines several, and locate
#: an optimum, where the cost is flat, to about nine digits.
_RTOL, _ATOL = 1e-11, 1e-18
#: The relative error of a rate of ``D``: a product and a sum of numbers that were rounded once.
_ROUNDING = 8 * UNIT_ROUNDOFF


class Renewals:
    """The phase of a renewal process with phase-type gaps."""

    def __init__(self, law: PhaseType) -> None:
        self.start, self.stopping = np.array(law.alpha), law._phases.rates.assembled()
        self.ending = self.stopping.leak
        links = np.count_nonzero(self.ending) * np.count_nonzero(self.start)
        memory.require(40 * int(links), "The chain of renewals", "Use a law with fewer phases.")
        restarts = sp.csr_array(self.ending[:, None]) @ sp.csr_array(self.start[None, :])
        self.rates = rates_of(self.stopping.matrix + restarts)

    @cached_property
    def remaining(self) -> Bounded:
        """The mean time to the next renewal from each phase."""
        return _solve(self.stopping, np.ones(self.start.size))

    @cached_property
    def mean(self) -> Bounded:
        return _weighted(self.start, self.remaining)

    @cached_property
    def settled(self) -> Bounded:
        """The phase at a random moment, ``alpha (-T)⁻¹ / EY``."""
        return _solve(self.stopping, self.start, forward=True) / self.mean

    def phases(self, t: Vector) -> Bounded:
        """The law of the phase, a row for each time. The error is that of a whole row."""
        return self._evolved(t).widened(input_error=self._drift(t))

    def read(self, t: Vector, reward: Bounded) -> Bounded:
        """The mean of a nonnegative reward at each time."""
        moved = np.max(reward.input_error) + self._drift(t) * reward.value.max()
        mean = self._evolved(t, rewards=[reward.value])[:, 0].widened(np.max(reward.error), moved)
        return replace(mean, proved=mean.proved and reward.proved)

    def count(self, t: Vector) -> Bounded:
        """The renewal function."""
        moved = self._drift(t) * t * self.ending.max()
        return self._evolved(t, totals=[self.ending])[:, 0].widened(input_error=moved)

    def _evolved(self, t: Vector, **readings: Any) -> Bounded:
        return bounded(evolve(self.rates, self.start, t, Request(_RTOL, _ATOL), **readings))

    def _drift(self, t: Vector) -> Vector:
        return drift(_ROUNDING, self.rates.exit.max(), t)


def _solve(rates: Any, b: Vector, *, forward: bool = False) -> Bounded:
    """The solution is a ratio of sums of products of ``n`` rates, which bounds its input error."""
    found = System(rates, Request(_RTOL, 0.0), forward=forward).solve(b)
    x = np.maximum(found.x, 0.0)
    return Bounded(x, found.error, 2.01 * rates.n * _ROUNDING * x)


def _weighted(law: Vector, figure: Bounded) -> Bounded:
    """The mean of each column of ``figure`` under a start, which was rounded."""
    mean = figure.weighted(law)
    return mean.widened(input_error=_ROUNDING * mean.value)


class OnChains:
    """The curves of the model, as functions of an array of finite times."""

    method = "phase-type"

    def __init__(self, parts: list[tuple[float, GeneralLaw]], gaps: GeneralLaw | None) -> None:
        self._parts = [(cost, Renewals(life.given)) for cost, life in parts]
        self._gaps = None if gaps is None else Renewals(gaps.given)

    @cached_property
    def _ahead(self) -> list[Bounded]:
        """For each component, ``x`` with a row per phase of the opportunities."""
        assert self._gaps is not None
        stopping, found = self._gaps.stopping, []
        for _, life in self._parts:
            n, k = life.rates.n, stopping.n
            work = n * stopping.work + k * life.rates.work
            memory.require(60 * work, "The pairs of phases", "Use laws with fewer phases.")
            jumps = sp.kronsum(life.rates.matrix, stopping.matrix, format="csr")
            x = _solve(rates_of(jumps, np.repeat(stopping.leak, n)), np.tile(life.ending, k))
            found.append(x[np.arange(n * k).reshape(k, n)])
        return found

    def count(self, component: int, t: Vector) -> Bounded:
        return self._parts[component][1].count(t)

    def density(self, component: int, t: Vector) -> Bounded:
        life = self._parts[component][1]
        return life.read(t, Bounded(life.ending, input_error=_ROUNDING * life.ending))

    def run_to_failure(self) -> Bounded:
        return sum((cost / life.mean for cost, life in self._parts), Bounded(0.0))

    def marginal_cost(self, t: Vector) -> Bounded:
        if self._gaps is None:
            rates = [self.density(k, t) for k in range(len(self._parts))]
            return self._priced(rates)
        pairs = zip(self._parts, self._ahead, strict=True)
        counts = [life.read(t, _weighted(self._gaps.start, x)) for (_, life), x in pairs]
        return self._priced(counts) / self._gaps.mean

    def cycle(self, t: Vector, *, stationary: bool) -> tuple[Bounded, Bounded]:
        """The mean cost of the failures in a cycle, and its mean length."""
        cost, gaps = self._priced([life.count(t) for _, life in self._parts]), self._gaps
        if gaps is None:
            return cost, Bounded(t)
        if stationary:
            law = gaps.settled
            rows = np.tile(law.value, (t.size, 1))
            w = Bounded(rows, law.error.sum(), law.input_error.sum(), law.proved)
        else:
            w = gaps.phases(t)
        pairs = zip(self._parts, self._ahead, strict=True)
        later = [_paired(w, x, life.phases(t)) for (_, life), x in pairs]
        wait = _paired(w, gaps.remaining[:, None], Bounded(np.ones((t.size, 1))))
        return cost + self._priced(later), wait + t

    def wait(self, t: float) -> PhaseType:
        assert self._gaps is not None
        gaps = self._gaps
        w = gaps.settled.value if t == math.inf else gaps.phases(np.array([t])).value[0]
        return PhaseType(w / w.sum(), gaps.stopping.matrix - sp.diags_array(gaps.stopping.exit))

    def _priced(self, counts: list[Bounded]) -> Bounded:
        pairs = zip(self._parts, counts, strict=True)
        return sum((count * cost for (cost, _), count in pairs), Bounded(0.0))


def _paired(w: Bounded, x: Bounded, v: Bounded) -> Bounded:
    """``w x v'`` for each row of the laws ``w`` and ``v``, where ``x`` is nonnegative."""
    value = ((w.value @ x.value) * v.value).sum(axis=1)
    # The laws sum to 1 but for their errors.
    height = 1.01 * np.max(x.value + x.error + x.input_error)
    rounding = (sum(x.value.shape) + 2) * UNIT_ROUNDOFF * value
    error = 1.01 * np.max(x.error) + height * (w.error + v.error) + rounding
    input_error = 1.01 * np.max(x.input_error) + height * (w.input_error + v.input_error)
    return Bounded(value, error, input_error, w.proved and x.proved and v.proved)
