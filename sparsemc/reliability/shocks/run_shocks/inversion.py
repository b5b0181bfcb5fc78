"""Readings of stages in series whose speeds lie far apart, by inverting their Laplace transforms.

Each stage is uniformized alone, at a rate ``q`` that suits it. Its terms ``c[m]`` have the
transform ``sum(c[m] z**(m + 1)) / q`` with ``z = q / (q + s)``, and stages in series multiply. The
trapezoid rule on the line ``Re s = d / P`` gives a function at ``t``, plus ``exp(-d)`` times its
value at ``t + P`` and so on. A smooth cut-off makes the sum converge fast, and its length is
doubled until that changes nothing. So the error is an estimate.

References
----------
Abate and Whitt (1992), The Fourier-series method for inverting transforms of probability
distributions, Queueing Systems 10.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.bounded import Bounded
from sparsemc.numerics.rounding import UNIT_ROUNDOFF
from sparsemc.solvers.lifetimes.series import Readings

#: The period is 8 to 16 times the time, so that the first damping magnifies rounding by under 100.
_PERIOD = 8
#: Values of ``d``. The later ones resolve the small probability of reaching a stage early.
_DAMPINGS = (36.0, 144.0, 576.0)
#: Half the first length blurs the jump at time 0 by less than rounding.
_FIRST_TERMS, _MOST_TERMS = 1024, 2**16
#: The cut-off is ``erfc`` from minus this to this, where it is within rounding of its limits.
_STEEPNESS = 6.0
#: The roundings that a term of the sum is taken to have, beside one for each stage.
_ROUNDINGS = 64
#: A sum has settled when it changes by less than this multiple of its rounding.
_SETTLED = 16
#: A stage that has been passed with this probability needs no stronger damping.
_LIKELY = 1e-2
#: The entries of a table of powers or waves.
_TABLE = 2**21
#: Smaller shares of a column are set to 0, since arithmetic on denormal numbers is slow.
_NEGLIGIBLE = 1e-30
#: Powers of ``z`` below ``exp(-_FADED)`` are left out: no damping magnifies them to any size.
_FADED = 300.0
#: Before this many steps of the fastest stage, nothing has happened.
_INSTANT = 1e-200


class Stages(NamedTuple):
    """Stages that each begin at time 0: by step, the mass in each and then the rate of its end.

    Each stage lacks the mass ``lost``; but for that, the bound on ``means`` is proved. The terms
    that matter have a relative error of about ``rounding``.
    """

    rate: float
    terms: Vector
    means: Bounded
    rounding: float
    lost: float

    def transforms(self, s: Any) -> Any:
        """A row for each ``s``. Each power of ``z`` is a product of three, from short tables."""
        x, y = s.real / self.rate, s.imag / self.rate
        with np.errstate(over="ignore"):
            size = np.minimum(np.log1p(x * (2 + x) + y * y) / 2, np.log1p(x + y))
        log_z = -size - 1j * np.arctan2(y, 1 + x)
        length = min(len(self.terms), 1 + int(_FADED / max(size.min(), UNIT_ROUNDOFF)))
        side = min(math.ceil(length ** (1 / 3)), math.isqrt(_TABLE // s.size))
        width, steps = side**2, np.outer(np.arange(side), log_z)
        near = (np.exp(side * steps)[:, None] * np.exp(steps + log_z)).reshape(width, -1)
        total = np.zeros((self.terms.shape[1], s.size), complex)
        for first in range(0, length, width):
            block = self.terms[first : first + width]
            total += (block.T @ near[: len(block)].view(float)).view(complex) * np.exp(
                first * log_z
            )
        return total.T / self.rate


class Inversion:
    """The mass in each stage and the rate at which each ends, when they follow one another."""

    def __init__(self, groups: list[Stages]) -> None:
        self._groups = groups
        self._means = np.concatenate([group.means.value for group in groups])
        self._rounding = sum(group.rounding * group.means.value.size for group in groups)
        self._lost = sum(group.lost * group.terms.shape[1] for group in groups)
        self._earliest = _INSTANT / max(max(group.rate for group in groups), 1e-50) + 1e-300
        self._latest = sum(group.terms.size / group.rate for group in groups)  # All is long over.
        self._kept: dict[tuple[float, float, int], Any] = {}

    def at(self, times: Vector) -> Readings:
        """The readings at positive times."""
        times = np.clip(times, self._earliest, self._latest)
        count, octaves = self._means.size, np.frexp(times)[1]
        found = Bounded.of(np.zeros((times.size, 4 * count)), math.inf)
        for octave in np.unique(octaves).tolist():
            rows = np.flatnonzero(octaves == octave)
            for damping in _DAMPINGS:
                best, period = found[rows], math.ldexp(_PERIOD, octave)
                fresh = self._converged(times[rows], period, damping, best.error)
                better = fresh.error < best.error
                best[better] = fresh[better]
                found[rows] = best
                rows = rows[best.value[:, -1] < _LIKELY]
        value = np.maximum(found.value, 0.0)
        found = Bounded(value, found.error + self._rounding * value)
        return Readings(found[:, : 2 * count], found[:, 2 * count :], "Laplace inversion", False)

    def _converged(self, times: Vector, period: float, damping: float, known: Vector) -> Bounded:
        """Lengthen the sums for as long as that may get well below the ``known`` errors."""
        ones = np.ones((times.size, self._means.size))
        sizes = [ones, ones / times[:, None], np.minimum(times[:, None], self._means), ones]
        missed = (math.exp(-damping) * _PERIOD * 4 + self._lost) * np.hstack(sizes)
        found, rows, terms = Bounded.of(missed * 0), np.arange(times.size), _FIRST_TERMS
        while rows.size and terms <= _MOST_TERMS:
            rough = np.zeros(times.size, bool)
            for part in np.array_split(rows, math.ceil(rows.size * terms / _TABLE)):
                value, change, noise = self._summed(times[part], period, damping, terms)
                found[part] = Bounded(value, change + noise + missed[part])
                least = _SETTLED * noise + missed[part]
                rough[part] = ((change > least) & (least < known[part])).any(axis=1)
            rows, terms = np.flatnonzero(rough), 2 * terms
        return found

    def _summed(self, times: Vector, period: float, damping: float, terms: int) -> Any:
        """The sum of so many terms, its change from half as many, and its rounding."""
        table, cut, half_cut, size = self._table(period, damping, terms)
        turns = np.outer(times / period, np.arange(terms))
        waves = np.exp(-2j * math.pi * (turns - np.rint(turns))).view(float)
        growth = np.exp(damping * times / period)[:, None]
        value, change = (waves * cut) @ table, (waves * (cut - half_cut)) @ table
        noise = UNIT_ROUNDOFF * (_ROUNDINGS + self._means.size + damping) * size
        return growth * value, growth * np.abs(change), growth * noise

    def _table(self, period: float, damping: float, terms: int) -> Any:
        """The transforms' real and imaginary parts in alternate rows, two cut-offs, and sizes."""
        from scipy.special import erfc

        if (key := (period, damping, terms)) not in self._kept:
            # A root finder stays near one time.
            kept = self._kept.copy().items()
            self._kept = {old: table for old, table in kept if 0.5 <= old[0] / period <= 2}
            s = (damping + 2j * math.pi * np.arange(terms)) / period
            parts = [np.split(group.transforms(s), 2, axis=1) for group in self._groups]
            mass, flow = (np.hstack(part) for part in zip(*parts, strict=True))
            flow = np.cumprod(flow, axis=1)
            mass[:, 1:] *= flow[:, :-1]
            now = np.hstack([mass, flow])
            table = np.hstack([now * (2 / period), now * (2 / (s * period))[:, None]])
            table[0] /= 2
            share = np.repeat(np.arange(terms) / terms, 2)
            cut, half_cut = (erfc(_STEEPNESS * (k * share - 1)) / 2 for k in (2, 4))
            rows = np.stack([table.real, table.imag], axis=1).reshape(2 * terms, -1)
            for part in (rows, half_cut):
                part[np.abs(part) < _NEGLIGIBLE * np.abs(part).max(axis=0)] = 0.0
            self._kept[key] = rows, cut, half_cut, cut @ np.abs(rows)
        return self._kept[key]
