"""The minimum or maximum of independent laws, evaluated factor by factor.

For the minimum, ``sf = prod sf_i``. Its complement is ``sum_i cdf_i prod_{j<i} sf_j``, which does
not cancel. For the maximum, ``cdf`` and ``sf`` change places. The product of the phases is built
only when it is asked for.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np

from sparsemc.kernels.arrays import Vector
from sparsemc.phase_type import closure
from sparsemc.phase_type.phases import Phases, require_room
from sparsemc.phase_type.quantiles import quantiles
from sparsemc.phase_type.source import Direct, Source
from sparsemc.solvers.lifetimes.antiderivative import Antiderivative
from sparsemc.solvers.lifetimes.tail_walk import UNDERFLOW

#: Up to this order, moments come from solves on the product. Beyond it, from the survival function.
_SOLVED_ORDER = 2000
#: The survival function is integrated until it is below this share to the power ``k + 2``.
_TAIL_PER_POWER = 1e-6
#: The terms of a discrete survival function that are summed at once.
_SUMMED_STEPS = 2**16


class Extreme(Source):
    """The ``largest`` of ``parts``, or else the least."""

    def __init__(self, parts: Sequence[Source], largest: bool) -> None:
        self._parts: list[Source] = [
            factor
            for part in parts
            for factor in (
                part._parts if isinstance(part, Extreme) and part._largest == largest else [part]
            )
        ]
        self._largest: bool = largest
        self.discrete = parts[0].discrete
        self.order = closure.extreme_order([part.order for part in parts], largest)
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
            now = part.log_sides(times, depth)[not self._largest]
            before = (
                part.log_sides_before(times, depth)[not self._largest] if self.discrete else now
            )
            density = np.logaddexp(density + before, product + part.log_density(times, depth))
            product += now
        return density

    def hazard(self, times: Vector) -> Vector:
        if self._largest or self.discrete:
            return super().hazard(times)
        return np.sum([part.hazard(times) for part in self._parts], axis=0)

    @cached_property
    def _product(self) -> Direct:
        return Direct(self.phases)

    def moment(self, k: int) -> float:
        if self.order <= _SOLVED_ORDER:
            return self._product.moment(k)
        if self.atom == 1:
            return 0.0
        shares = [0.999, 0.5, 1e-3, max(_TAIL_PER_POWER ** (k + 2), 1e-300)]
        edges = np.append(0.0, quantiles(self, (1 - self.atom) * np.array(shares), upper=True))
        if self.discrete:
            return self._summed(k, edges[-1])

        def integrand(times: Vector) -> Vector:
            return k * times ** (k - 1) * np.exp(self.log_sides(times, UNDERFLOW)[1])

        return float(Antiderivative(integrand, edges, 1e-12)(edges[-1:])[0][0])

    def _summed(self, k: int, last: float) -> float:
        total = 0.0
        for first in range(0, int(last) + 1, _SUMMED_STEPS):
            steps = np.arange(first, min(first + _SUMMED_STEPS, last + 1), dtype=float)
            total += ((steps + 1) ** k - steps**k) @ np.exp(self.log_sides(steps, UNDERFLOW)[1])
        return float(total)

    def sample(self, size: int, rng: np.random.Generator) -> Vector:
        pick = np.maximum if self._largest else np.minimum
        return reduce(pick, (part.sample(size, rng) for part in self._parts))

    def scaled(self, factor: float) -> Source:
        return Extreme([part.scaled(factor) for part in self._parts], self._largest)
