"""Where a law's numbers come from: its own chain, or the laws of which it is an extreme."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from sparsemc.core.rates import SparseRates
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.phase_type import closure
from sparsemc.phase_type.phases import Phases, earned
from sparsemc.phase_type.quantiles import in_steps, in_time
from sparsemc.phase_type.sampling import run_to_absorption
from sparsemc.phase_type.variance import total_variance
from sparsemc.pickles import by_arguments
from sparsemc.solvers.lifetimes.tails import Tails

_LOG_HALF = math.log(0.5)
#: Beyond this many jumps a draw, inverting the distribution function is faster than jumping.
_MOST_JUMPS = 5_000
#: After this many mean lives, or mean stays in the fastest phase, a hazard has reached its limit.
_FOREVER = 1e100
#: A variance below this share of the second moment has lost digits to cancellation.
_CANCELLED = 0.05


class Decay(NamedTuple):
    """The rate, or the chance per step, at which the last survivors end on average.

    ``steady`` says whether the hazard tends to it. It does not if it oscillates or none survive.
    """

    rate: float
    steady: bool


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

    @abstractmethod
    def hazard(self, times: Vector) -> Vector:
        """The density over the probability of having lasted until then."""

    @abstractmethod
    def decay(self) -> Decay: ...

    @abstractmethod
    def centred_variance(self) -> float | None:
        """The variance without a difference of raw moments, if that can be had."""

    def variance(self) -> float:
        mean, second = self.moment(1), self.moment(2)
        if second == math.inf:
            return math.inf
        raw = max(second - mean * mean, 0.0)
        centred = self.centred_variance() if raw < _CANCELLED * second else None
        return raw if centred is None else centred

    def quantiles(self, shares: Vector, *, upper: bool) -> Vector:
        """The least times with ``cdf >= shares``, or with ``sf <= shares`` if ``upper``."""
        times = np.zeros(shares.size)
        if (late := shares < 1 - self.atom if upper else shares > self.atom).any():
            invert = in_steps if self.discrete else partial(in_time, time_scale=self.time_scale)
            times[late] = invert(self.log_sides, shares[late], upper)
        return times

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
        self._log_atom = math.log(self.atom) if self.atom else -math.inf
        self._phase_moments: dict[int, Vector] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return by_arguments(self, self.phases)

    @cached_property
    def _tails(self) -> Tails:
        return Tails(self.phases.rates, self.phases.start, self.phases.loops)

    @property
    def time_scale(self) -> float:
        return 1 / (float(self.phases.rates.exit.max()) or 1.0)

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

    def decay(self) -> Decay:
        if self._tails.oscillates():
            return Decay(self._tails.limit.rate, False)
        late = min(_FOREVER * max(self.time_scale, self.moment(1)), np.finfo(float).max)
        rate = float(self.hazard(np.array([late]))[0])
        if math.isnan(rate):
            return Decay(1.0 if self.discrete else math.inf, False)
        return Decay(rate, True)

    def centred_variance(self) -> float | None:
        # Each jump adds the square of a rounding, which so many would make worse than the moments'.
        if self.moment(1) * UNIT_ROUNDOFF > self.time_scale:
            return None
        try:
            return total_variance(self.phases, self._phase_moments[1])
        except ModelError:  # An operator that is too large to store.
            return None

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
        return self.quantiles(rng.random(size), upper=False)

    def scaled(self, factor: float) -> Source:
        return Direct(closure.scale(self.phases, factor))
