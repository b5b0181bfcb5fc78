"""The readings of a series, for a chain that is too stiff to walk."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

from sparsemc.core import memory
from sparsemc.core.rates import Rates
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.solvers.lifetimes.kept_powers import MOST_STATES, KeptPowers
from sparsemc.solvers.lifetimes.series import Readings
from sparsemc.solvers.transient.evolve import evolve

#: Up to so many states, the general methods and their proofs are fast enough for a search.
_PROVED_STATES = 32
#: They are asked for this relative accuracy, and for this share of a floor's digits.
_RTOL, _SHARE = 1e-10, 0.6


class StiffReadings:
    def __init__(self, rates: Rates, start: Vector, readers: Any, floor: float) -> None:
        self._rates, self._start, self._readers, self._floor = rates, start, readers, floor

    @cached_property
    def _powers(self) -> KeptPowers:
        return KeptPowers(self._rates, self._start, self._readers)

    def at(self, times: Vector) -> Readings:
        if _PROVED_STATES < self._rates.n <= MOST_STATES and self._rates.live is None:
            return self._powers.at(times)
        size = 24 * math.prod(self._readers.shape)
        memory.require(size, "A stiff model this large", "Use fewer phases.")
        vectors, request = list(self._readers.toarray()), Request(_RTOL, self._floor**_SHARE)
        found = evolve(self._rates, self._start, times, request, rewards=vectors, totals=vectors)
        both, count = Bounded(found.value, found.error), len(vectors)
        return Readings(both[:, :count], both[:, count:], found.method, found.proved)
