"""The minimum or maximum of independent laws, evaluated factor by factor.

For the minimum, ``sf = prod sf_i``. Its complement is ``sum_i cdf_i prod_{j<i} sf_j``, which does
not cancel. For the maximum, ``cdf`` and ``sf`` change places. The product of the phases is built
only when it is asked for.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.piecewise import Antiderivative
from sparsemc.numerics.rounding import LOG_UNDERFLOW
from sparsemc.phase_type import closure
from sparsemc.phase_type.phases import Phases, require_room
from sparsemc.phase_type.source import Decay, Direct, Source
from sparsemc.pickles import Stored

#: Up to this order, moments come from solves on the product. Beyond it, from the survival function.
_SOLVED_ORDER = 2000
#: The survival function is integrated until it is below this share to the power ``k + 2``.
_TAIL_PER_POWER = 1e-6
#: The terms of a discrete survival function that are summed at once.
_SUMMED_STEPS = 2**16
#: The shares of a tail at which the panels of its integral for a variance begin.
_PANELS = np.array([0.3, 1e-3, 1e-9, 1e-24])


class Extreme(Source, Stored):
    """The ``largest`` of ``parts``, or else the least."""

    def __init__(self, parts: Sequence[Source], largest: bool) -> None:
        self._parts: list[Source] = []
        for part in parts:
            if isinstance(part, Extreme) and part._largest == largest:
                self._parts += part._parts
            else:
                self._parts.append(part)
        self._largest: bool = largest
        self.discrete = parts[0].discrete
        self.order = math.prod(part.order + largest for part in parts) - largest
        atoms = [part.atom for part in parts]
        self.atom = math.prod(atoms) if largest else reduce(lambda a, b: a + (1 - a) * b, atoms)

    @cached_property
    def phases(self) -> Phases:  # type: ignore[override]
        require_room(self.order * len(self._parts), f"A representation of {self.order:,} phases")
        pair = closure.maximum if self._largest else closure.minimum
        return reduce(pair, (part.phases for part in self._parts))

    @property
    def time_scale(self) -> float:
        return min(part.time_scale for part in self._parts)

    def log_sides(self, times: Vector, depth: float) -> tuple[Vector, Vector]:
        product, complement = np.zeros(times.size), np.full(times.size, -math.inf)
        for part in self._parts:
            sides = part.log_sides(times, depth)
            complement = np.logaddexp(complement, product + sides[self._largest])
            product += sides[not self._largest]
        complement = np.minimum(complement, 0.0)
        return (product, complement) if self._largest else (complement, product)

    def log_density(self, times: Vector, depth: float) -> Vector:
        """Sum over the first factor that ends at that time."""
        product, density = np.zeros(times.size), np.full(times.size, -math.inf)
        for part in self._parts:
            now = before = part.log_sides(times, depth)[not self._largest]
            if self.discrete:
                before = part.log_sides_before(times, depth)[not self._largest]
            density = np.logaddexp(density + before, product + part.log_density(times, depth))
            product += now
        return density

    def hazard(self, times: Vector) -> Vector:
        """From the parts' hazards: far out, the logarithms of two tails have no difference left."""
        hazards = np.array([part.hazard(times) for part in self._parts])
        if not self._largest:
            return self._first_ending(hazards)
        # Part i is the last to end with the chance hazard_i sf_i prod_{j != i} cdf_j.
        below, above = np.stack([p.log_sides_before(times) for p in self._parts], axis=1)
        now = below
        if self.discrete:
            now = np.array([part.log_sides(times, math.inf)[0] for part in self._parts])
        with np.errstate(invalid="ignore"):
            above -= above.max(axis=0)
        lasting = np.exp(above + _sums_before(below)).sum(axis=0)
        weights = np.exp(above + _sums_before(now) + _sums_before(below[::-1])[::-1])
        found = np.where(weights == 0, 0.0, hazards * weights).sum(axis=0) / lasting
        if (beyond := np.isnan(found)).any():  # Even the logarithms are out of range.
            found[beyond] = np.fmin.reduce(hazards[:, beyond])
        return found

    def _first_ending(self, hazards: Vector) -> Vector:
        """The hazard of the minimum, from a row for each part."""
        if self.discrete:
            return reduce(lambda a, b: a + (1 - a) * b, hazards)
        return hazards.sum(axis=0)

    def decay(self) -> Decay:
        decays = [part.decay() for part in self._parts]
        if self._largest:  # Of two that are equally slow, one that is not steady comes first.
            return min(decays)
        rate = self._first_ending(np.array([decay.rate for decay in decays]))
        return Decay(float(rate), all(decay.steady for decay in decays))

    @cached_property
    def _product(self) -> Direct:
        return Direct(self.phases)

    def moment(self, k: int) -> float:
        if self.order <= _SOLVED_ORDER:
            return self._product.moment(k)
        if self.atom == 1:
            return 0.0
        shares = [0.999, 0.5, 1e-3, max(_TAIL_PER_POWER ** (k + 2), 1e-300)]
        edges = np.append(0.0, self.quantiles((1 - self.atom) * np.array(shares), upper=True))
        if self.discrete:
            return self._integral(lambda t: (t + 1) ** k - t**k, edges, upper=True)
        return self._integral(lambda t: k * t ** (k - 1), edges, upper=True)

    def centred_variance(self) -> float | None:
        """By the moments about the median, which is within a standard deviation of the mean."""
        if self.order <= _SOLVED_ORDER:
            return self._product.centred_variance()
        median = self.quantiles(np.array([0.5]), upper=False)
        first = second = 0.0
        for upper in (False, True):
            log_sides = self.log_sides if upper else self.log_sides_before
            shares = np.maximum(np.exp(log_sides(median, LOG_UNDERFLOW)[upper]) * _PANELS, 1e-300)
            edges = np.unique(np.append(self.quantiles(shares, upper=upper), median))
            if edges.size > 1:
                sign = 1 if upper else -1
                first += sign * self._integral(np.ones_like, edges, upper=upper)
                second += sign * self._integral(
                    lambda t: 2 * (t - median) + self.discrete, edges, upper=upper
                )
        return second - first * first

    def _integral(self, weight: Callable[[Vector], Vector], edges: Vector, *, upper: bool) -> float:
        """Of ``weight`` times ``sf``, or else ``cdf``; in discrete time, the sum up to the end."""

        def integrand(times: Vector) -> Vector:
            return weight(times) * np.exp(self.log_sides(times, LOG_UNDERFLOW)[upper])

        if not self.discrete:
            return float(Antiderivative(integrand, edges, 1e-12)(edges[-1:])[0][0])
        end = int(edges[-1]) + upper  # Below the median, its own step does not count.
        return math.fsum(
            integrand(np.arange(first, min(first + _SUMMED_STEPS, end), dtype=float)).sum()
            for first in range(int(edges[0]), end, _SUMMED_STEPS)
        )

    def sample(self, size: int, rng: np.random.Generator) -> Vector:
        pick = np.maximum if self._largest else np.minimum
        return reduce(pick, (part.sample(size, rng) for part in self._parts))

    def scaled(self, factor: float) -> Source:
        return Extreme([part.scaled(factor) for part in self._parts], self._largest)


def _sums_before(rows: Vector) -> Vector:
    """For each row, the sum of those before it."""
    return np.vstack([np.zeros_like(rows[:1]), np.cumsum(rows[:-1], axis=0)])
