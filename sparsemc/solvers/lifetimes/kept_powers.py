"""Readings of a small stiff chain at any number of times, from kept powers of one short step.

``E_j = exp(Q h 2^j)`` and ``I_j``, its integral times the observables, double by
``I_{j+1} = I_j + E_j I_j``. A time is reached through its binary digits. Nothing is subtracted, and
rows are rescaled to hold exactly what has not leaked, so rounding does not grow with stiffness.
That last point is observed, not proved: the error is an estimate.

The three squarings differ in what they guarantee. This one is in plain doubles, and the fastest.
``tail_squaring`` gives each entry an exponent, so that nothing underflows, and states no error.
``transient.methods.ball_squaring`` carries a proved radius for each entry, and keeps nothing.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from sparsemc.core import memory
from sparsemc.core.rates import Rates
from sparsemc.numerics import poisson
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.lifetimes.series import Readings
from sparsemc.solvers.lifetimes.steps import binary_digits, binary_rate, uniformized

#: The jumps that are counted in one step, and the probability of more.
_JUMPS, _MORE_JUMPS = 32, 1e-35
#: Smaller entries are set to 0, so that no product is a slow denormal number.
_NEGLIGIBLE = 1e-150
#: The roundings that one doubling is taken to add to an entry.
_ROUNDINGS = 64


class KeptPowers:
    """``observables`` is a sparse matrix with a nonnegative row per observable."""

    def __init__(self, rates: Rates, start: Vector, observables: Any) -> None:
        rate = binary_rate(rates)
        P = uniformized(rates, rate)
        self._step = 1 / rate
        self._observables = np.column_stack([observables.toarray().T, rates.leak])
        now, until = (weights[0] for weights in self._weights(np.ones(1)))
        power, E, integral, laws = np.eye(rates.n), 0.0, 0.0, []
        for k in range(_JUMPS):
            E, integral = E + now[k] * power, integral + until[k] * power
            laws.append(start @ power)
            power = P @ power
        self._laws = np.array(laws)
        self._powers = {0: _conserving(E, integral @ self._observables)}

    def _weights(self, parts: Vector) -> tuple[Vector, Vector]:
        """The probability of each number of jumps after parts of a step, and its integral."""
        jumps = poisson.first_weights(parts, _JUMPS)
        return jumps[:, :-1], self._step * np.cumsum(jumps[:, :0:-1], axis=1)[:, ::-1]

    def _power(self, j: int) -> tuple[Vector, Vector]:
        for i in range(len(self._powers), j + 1):
            E, integral = self._powers[i - 1]
            if not E.any():
                return E, integral
            memory.require(3 * E.nbytes, "A model this stiff", "Use rates that differ less.")
            self._powers[i] = _conserving(E @ E, integral + E @ integral)
        return self._powers[j]

    def at(self, times: Vector) -> Readings:
        parts, steps = np.modf(np.minimum(times, 1e300 * min(self._step, 1.0)) / self._step)
        x, total = (weights @ self._laws for weights in self._weights(parts))
        total = total @ self._observables
        for j, rows in binary_digits(steps):
            (E, integral), moving = self._power(j), x[rows]
            moving[moving < _NEGLIGIBLE] = 0.0
            total[rows] += moving @ integral
            x[rows] = moving @ E
        observables = self._observables[:, :-1]
        now, total = x @ observables, total[:, :-1]
        rounding = _ROUNDINGS * UNIT_ROUNDOFF * (len(self._powers) + _JUMPS)
        # Once mass decays, the relative error of what is left grows with its logarithm.
        decay = 1 - np.log(np.maximum(x.sum(axis=1, keepdims=True), _NEGLIGIBLE))
        lost = _MORE_JUMPS * observables.min(axis=0, where=observables > 0, initial=1.0)
        stay = np.minimum(times, self._step * 2.0 ** len(self._powers))[:, None]
        return Readings(
            Bounded(now, rounding * decay * now + lost),
            Bounded(total, rounding * total + lost * stay),
            "squaring",
            False,
        )


def _conserving(E: Any, integral: Vector) -> tuple[Vector, Vector]:
    E[E < _NEGLIGIBLE] = 0.0
    gone = integral[:, -1]
    full = gone < 0.5
    E[full] *= ((1 - gone[full]) / E[full].sum(axis=1))[:, None]
    return E, integral
