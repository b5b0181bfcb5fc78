"""The prepared transient solve: one chain, start and set of observables, at ever more times.

It keeps what it has computed, so a root finder or a quadrature pays little for each new time. For
a single pass, a whole law, discrete time or a stated tolerance, use ``transient.evolve``.

=====================================  ==========================  =========
The problem                            Method                      Error
=====================================  ==========================  =========
few jumps, or mass that soon leaks     ``series``, which is kept   proved
stiff, of 33 to 2,000 states           ``kept_powers``             estimated
stiff, and smaller or larger           ``evolve``, for each call   as it says
=====================================  ==========================  =========

A model whose structure allows a faster ``Walk`` tries a ``Series`` of its own first.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import scipy.sparse as sp

from sparsemc.core import memory
from sparsemc.core.rates import Rates, SparseRates
from sparsemc.core.request import Request
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.solvers.lifetimes.kept_powers import KeptPowers
from sparsemc.solvers.lifetimes.series import FLOOR, PlainWalk, Readings, Series, heights_of
from sparsemc.solvers.transient.evolve import evolve

#: The most states for which dense powers are faster than the general methods.
DENSE_STATES = 2000
#: Up to so many states, the general methods and their proofs are fast enough for a search.
_PROVED_STATES = 32
#: They are asked for this relative accuracy, and for this share of a floor's digits.
_RTOL, _SHARE = 1e-10, 0.6
#: The steps of a walk, beyond which a small chain is squared sooner.
PLAIN_STEPS = 10_000
#: A walk is begun only if its limit is this many times the jumps that are expected.
_HEADROOM = 4


class PreparedTransient:
    """``start exp(Q t) r`` and its integral from 0 to ``t``, for each observable ``r``.

    Parameters
    ----------
    rates, start
        A sub-generator in continuous time, and a law on its states, of a mass of at most 1.
    observables
        A matrix, sparse or not, with a nonnegative row for each observable.
    floor
        The probability below which mass may be dropped. The errors allow for it.
    mean_life, ceilings
        If known: about the mean time until the mass has leaked, and for each observable a bound
        on its integral over all time, from any state.
    most_steps
        The longest walk. By default an operator is not walked, since its products may subtract.
    idle_rate
        The rate at which to walk if no state is ever left. It should suit the unit of time.

    Examples
    --------
    >>> import numpy as np
    >>> from sparsemc import PhaseType
    >>> phases = PhaseType.exponential(2)._phases
    >>> survival = PreparedTransient(phases.rates, phases.start, [[1.0]]).at(np.array([1.0]))
    >>> print(survival.now.value.round(6), survival.total.value.round(6), survival.proved)
    [[0.135335]] [[0.432332]] True
    """

    def __init__(
        self,
        rates: Rates,
        start: Vector,
        observables: Any,
        floor: float = FLOOR,
        *,
        mean_life: float = math.inf,
        ceilings: Vector | float = math.inf,
        most_steps: float | None = None,
        idle_rate: float = 1.0,
    ) -> None:
        self._rates, self._start, self._observables = rates, start, sp.csr_array(observables)
        if self._observables.data.min(initial=0.0) < 0:
            raise ValueError("An observable is negative. Give its two signs as two observables.")
        self._floor, self._mean_life, self._ceilings = floor, mean_life, ceilings
        self._rate = float(rates.exit.max()) or idle_rate
        default = PLAIN_STEPS if isinstance(rates, SparseRates) else 0
        self._most_steps = default if most_steps is None else most_steps

    @cached_property
    def _series(self) -> Series:
        walk = PlainWalk(self._rates, self._start, self._observables, self._floor, self._rate)
        heights = heights_of(self._observables)
        return Series(walk, heights, self._ceilings, self._most_steps)

    @cached_property
    def _powers(self) -> KeptPowers:
        return KeptPowers(self._rates, self._start, self._observables)

    def walks_to(self, time: float) -> bool:
        """Whether the series serves the times up to this one."""
        jumps = self._rate * min(time, self._mean_life)
        return self._most_steps > _HEADROOM * jumps and self._series.reaches(time)

    def at(self, times: Vector) -> Readings:
        """The readings at finite times from 0 on, in any order."""
        if self.walks_to(float(times.max(initial=0.0))):
            return self._series.at(times)
        if _PROVED_STATES < self._rates.n <= DENSE_STATES and self._rates.live is None:
            return self._powers.at(times)
        size = 24 * math.prod(self._observables.shape)
        memory.require(size, "A stiff model this large", "Use fewer phases.")
        vectors, request = list(self._observables.toarray()), Request(_RTOL, self._floor**_SHARE)
        found = evolve(self._rates, self._start, times, request, rewards=vectors, totals=vectors)
        both, count = Bounded(found.value, found.error), len(vectors)
        return Readings(both[:, :count], both[:, count:], found.method, found.proved)
