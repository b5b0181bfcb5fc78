"""Where a law's numbers come from: its own chain, or the laws of which it is an extreme."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from sparsemc.core.sparse_rates import SparseRates
from sparsemc.kernels.arrays import Vector
from sparsemc.phase_type import closure
from sparsemc.phase_type.phases import Phases, earned
from sparsemc.phase_type.quantiles import quantiles
from sparsemc.phase_type.sampling import run_to_absorption
from sparsemc.solvers.lifetimes.tails import Tails

_LOG_HALF = math.log(0.5)
#: Beyond this many jumps a draw, inverting the distribution function is faster than jumping.
_MOST_JUMPS = 5_000


class Source(ABC):
    """A law at finite times from 0 on, which are whole numbers if it is ``discrete``.

    Logarithms below ``-depth`` may come out too small.
    """

    discrete: bool
    order: int
    atom: float
    phases: Phases

    @property
    @abstractmethod
    def time_scale(self) -> float:
        """The mean stay in the fastest phase."""

    @abstractmethod
    def log_sides(self, times: Vector, depth: float) -> tuple[Vector, Vector]:
        """The logarithms of the distribution function and of the survival function."""

    @abstractmethod
    def log_density(self, times: Vector, depth: float) -> Vector:
        """The logarithm of the density, or of the mass function."""

    @abstractmethod
    def moment(self, k: int) -> float: ...

    @abstractmethod
    def sample(self, size: int, rng: np.random.Generator) -> Vector: ...

    @abstractmethod
    def scaled(self, factor: float) -> Source: ...

    def hazard(self, times: Vector) -> Vector:
        """The density over the probability of having lasted until then."""
        with np.errstate(invalid="ignore"):
            return np.exp(self.log_density(times, math.inf) - self.log_sides_before(times)[1])

    def log_sides_before(self, times: Vector, depth: float = math.inf) -> tuple[Vector, Vector]:
        """``log_sides`` one step earlier, if time is discrete."""
        if not self.discrete:
            return self.log_sides(times, depth)
        below, above = self.log_sides(np.maximum(times - 1, 0), depth)
        return np.where(times > 0, below, -math.inf), np.where(times > 0, above, 0.0)


class Direct(Source):
    """A law that is computed on its own phases."""

    def __init__(self, phases: Phases) -> None:
        self.phases = phases
        self.discrete, self.order, self.atom = phases.discrete, phases.order, phases.atom

    def __reduce__(self) -> tuple[type, tuple[Phases]]:
        return Direct, (self.phases,)

    @cached_property
    def _tails(self) -> Tails:
        return Tails(self.phases.rates, self.phases.start, self.phases.loops)

    @property
    def time_scale(self) -> float:
        return 1 / (float(self.phases.rates.exit.max()) or 1.0)

    @property
    def _log_atom(self) -> float:
        return math.log(self.atom) if self.atom else -math.inf

    def log_sides(self, times: Vector, depth: float) -> tuple[Vector, Vector]:
        # The smaller side is summed, and the other is its complement.
        above = self._tails.log_mass(times, depth)
        early = above > _LOG_HALF
        below = np.log1p(-np.exp(np.minimum(above, _LOG_HALF)))
        below[early] = np.logaddexp(self._log_atom, self._tails.log_gone(times[early], depth))
        above[early] = np.log1p(-np.exp(below[early]))
        return below, above

    def log_density(self, times: Vector, depth: float) -> Vector:
        if not self.discrete:
            return self._tails.log_flow(times, depth)
        flow = self._tails.log_flow(np.maximum(times - 1, 0), depth)
        return np.where(times > 0, flow, self._log_atom)

    def hazard(self, times: Vector) -> Vector:
        if not self.discrete:
            return self._tails.hazard(times)
        return np.where(times > 0, self._tails.hazard(np.maximum(times - 1, 0)), self.atom)

    @cached_property
    def _phase_moments(self) -> dict[int, Vector]:
        return {}

    @np.errstate(over="ignore", invalid="ignore")
    def moment(self, k: int) -> float:
        """By ``-T m_k = k m_{k-1}``, or ``(I - S) m_k = 1 + S sum_{0<j<k} C(k, j) m_j``."""
        phases, known = self.phases, self._phase_moments
        for j in range(len(known) + 1, k + 1):
            if phases.loops is None:
                b = j * known.get(j - 1, np.ones(self.order))
            else:
                lower = sum((math.comb(j, i) * known[i] for i in range(1, j)), np.zeros(self.order))
                b = 1 + phases.rates.flow(lower, forward=False) + phases.loops * lower
            if not np.isfinite(b).all():
                return math.inf
            known[j] = earned(phases.rates, b)[0]
        return float(phases.start[phases.start > 0] @ known[k][phases.start > 0])

    def sample(self, size: int, rng: np.random.Generator) -> Vector:
        rates = self.phases.rates
        if isinstance(rates, SparseRates):
            jumps = earned(rates, rates.exit, rtol=0.1)[0]
            if self.phases.start @ jumps <= _MOST_JUMPS:
                return run_to_absorption(self.phases, size, rng)
        return quantiles(self, rng.random(size), upper=False)

    def scaled(self, factor: float) -> Source:
        return Direct(closure.scale(self.phases, factor))
