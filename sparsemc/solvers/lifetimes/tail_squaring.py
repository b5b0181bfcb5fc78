"""Survival, density and distribution of a small chain's time to absorption, as logarithms.

The powers ``E_j = exp(Q h 2^j)`` are kept, and a time is reached through its binary digits, so
the cost grows with the logarithm of the time, and stiffness does not matter. Nothing is
subtracted, and each entry has its own exponent, so tiny values stay accurate and never underflow.
The decay that a power's rows share is kept apart, or at huge times it would round their exponents.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from sparsemc.numerics import poisson
from sparsemc.numerics.arrays import Vector
from sparsemc.solvers.lifetimes.steps import Lifetime, binary_digits, binary_rate, uniformized

#: Taylor terms beyond the longest path: 1 / 20! is below a double's precision.
_EXTRA_TERMS = 20
#: Binary orders that a row or a column may span while plain products cannot underflow.
_NARROW = 500
#: Products held at once where exponents are aligned term by term.
_CHUNK = 2**18
_NOTHING = -1e300


class _Wide(NamedTuple):
    """The matrix ``mantissa * 2 ** (exponent + shift)``, with one ``shift`` for each row."""

    mantissa: Vector
    exponent: Vector
    shift: Vector

    @classmethod
    def of(
        cls, values: Vector, exponent: Vector | float = 0.0, shift: Vector | float = 0.0
    ) -> _Wide:
        mantissa, own = np.frexp(values)
        exponents = np.where(mantissa > 0, own + exponent, _NOTHING)
        top = np.where(mantissa.any(axis=1), exponents.max(axis=1), 0.0)
        return cls(mantissa, exponents - top[:, None], top + shift)

    def plain(self) -> Vector:
        return self.mantissa * np.exp2(self.exponent + self.shift[:, None])

    def times(self, other: _Wide) -> _Wide:
        common = other.shift.max()
        right = other.exponent + (other.shift - common)[:, None]
        spans = (self.exponent[self.mantissa > 0], right[other.mantissa > 0])
        if all(span.min(initial=0.0) > -_NARROW for span in spans):
            values = (self.mantissa * np.exp2(self.exponent)) @ (other.mantissa * np.exp2(right))
            return _Wide.of(values, 0.0, self.shift + common)
        values, top = np.empty((2, len(self.shift), right.shape[1]))
        height = max(_CHUNK // right.size, 1)
        for first in range(0, len(values), height):
            rows = slice(first, first + height)
            exponents = self.exponent[rows, :, None] + right
            top[rows] = exponents.max(axis=1)
            aligned = np.exp2(np.maximum(exponents - top[rows, None], -2.0 * _NARROW))
            values[rows] = np.einsum("ik,ikj,kj->ij", self.mantissa[rows], aligned, other.mantissa)
        return _Wide.of(values, top, self.shift + common)


class _Power(NamedTuple):
    """The matrix ``E * 2 ** scale``, and the mass that is gone from each state in its time."""

    E: _Wide
    scale: float
    gone: Vector

    def plain(self) -> Vector:
        return self.E._replace(shift=self.E.shift + self.scale).plain()

    def squared(self) -> _Power:
        E = self.E.times(self.E)
        held = E.mantissa.any(axis=1)
        top = float(E.shift[held].max()) if held.any() else 0.0
        E = E._replace(shift=np.where(held, E.shift - top, 0.0))
        return _Power(E, 2 * self.scale + top, self.gone + self.plain() @ self.gone).conserving()

    def conserving(self) -> _Power:
        """Rescale rows to hold what is not gone; squaring would double their rounding each time."""
        held = np.where(self.gone < 0.5, self.plain().sum(axis=1), 1.0)
        factor = np.where(self.gone < 0.5, (1 - self.gone) / held, 1.0)
        return self._replace(E=self.E._replace(mantissa=self.E.mantissa * factor[:, None]))


class TailSquaring:
    """The kept powers of one chain. Arguments and ``read`` are those of ``TailWalk``."""

    def __init__(self, life: Lifetime) -> None:
        rates, start, loops, watched, flow = life
        self._start, self._discrete = start, loops is not None
        self._observables = _Wide.of(np.column_stack([np.arange(rates.n) >= watched, flow]))
        rate = 1.0 if self._discrete else binary_rate(rates)
        self._step, within = 1 / rate, uniformized(rates, rate, loops).toarray()
        if self._discrete:
            self._powers = {0: _Power(_Wide.of(within), 0.0, rates.leak)}
            return
        # P has a last state that holds what is gone.
        P = np.eye(rates.n + 1)
        P[:-1] = np.column_stack([within, rates.leak / rate])
        power, total, laws = np.eye(rates.n + 1), np.zeros_like(P), []
        for weight in poisson.first_weights(np.ones(1), rates.n + _EXTRA_TERMS - 2)[0]:
            total += weight * power
            laws.append(start @ power[:-1])
            power = power @ P
        self._laws = np.array(laws)
        self._powers = {0: _Power(_Wide.of(total[:-1, :-1]), 0.0, total[:-1, -1]).conserving()}

    def _power(self, j: int) -> _Power:
        for i in range(len(self._powers), j + 1):
            self._powers[i] = self._powers[i - 1].squared()
        return self._powers[j]

    def _within_step(self, parts: Vector) -> tuple[Vector, Vector]:
        """The law, and the mass gone, after these fractions of one step."""
        if self._discrete:
            return np.tile(self._start, (parts.size, 1)), np.zeros(parts.size)
        laws = poisson.first_weights(parts, len(self._laws) - 1) @ self._laws
        return laws[:, :-1], laws[:, -1]

    def read(self, times: Vector, columns: list[int], depth: float) -> tuple[Vector, Vector]:
        parts, steps = np.modf(times / self._step)
        laws, gone = self._within_step(parts)
        x = _Wide.of(laws)
        for j, rows in binary_digits(steps):
            E, scale, leaving = self._power(j)
            moving = _Wide(*(field[rows] for field in x))
            gone[rows] += moving.plain() @ leaving
            for field, moved in zip(x, moving.times(E), strict=True):
                field[rows] = moved
            x.shift[rows] += scale
        sums = x._replace(shift=np.zeros(times.size)).times(self._observables)
        offset = x.shift * math.log(2)
        with np.errstate(divide="ignore"):
            logs = np.log(sums.mantissa) + (sums.exponent + sums.shift[:, None]) * math.log(2)
            return offset, np.column_stack([logs, np.log(gone) - offset])[:, columns]
