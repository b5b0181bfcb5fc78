"""Continuous phase-type laws."""

from __future__ import annotations

import math
import numbers
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sparsemc.core import selection
from sparsemc.core.arguments import POSITIVE, PROBABILITY, whole
from sparsemc.errors import ModelError
from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import LOG_UNDERFLOW
from sparsemc.phase_type import fits
from sparsemc.phase_type.law import PhaseTypeLaw
from sparsemc.phase_type.phases import Phases, checked, require_room
from sparsemc.phase_type.source import Direct


class PhaseType(PhaseTypeLaw):
    """The time to absorption with ``P(X > t) = alpha exp(T t) 1``.

    Parameters
    ----------
    alpha
        The probability of starting in each phase. What its sum lacks of 1 is an atom at 0.
    T
        The sub-generator, with its negative diagonal: a matrix, sparse or not, or an operator.

    Examples
    --------
    >>> life = PhaseType([1, 0], [[-2, 2], [0, -2]])
    >>> print(f"{life.mean():.3f} {life.sf(1):.6f} {life.logsf(1000):.3f}")
    1.000 0.406006 -1992.399
    """

    _discrete = False

    def __init__(self, alpha: Any, T: Any) -> None:
        self._source = Direct(checked(alpha, T, discrete=False))

    @property
    def T(self) -> sp.csr_array:
        """The sub-generator, newly assembled."""
        return sp.csr_array(self._phases.moves - sp.diags_array(self._phases.rates.exit))

    def pdf(self, x: Any) -> Any:
        """The density, which leaves the atom at 0 out."""
        return np.exp(self._log_density(x, LOG_UNDERFLOW))

    def logpdf(self, x: Any) -> Any:
        return self._log_density(x, math.inf)

    def __mul__(self, factor: float) -> Self:
        """The law of ``factor * X``."""
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return self._of(self._source.scaled(POSITIVE.one(factor, "The factor of a law")))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self * (1 / POSITIVE.one(divisor, "The divisor of a law"))

    @classmethod
    def _in_series(cls, rates: Vector, onward: Vector, start: Vector | None = None) -> Self:
        """After phase ``i``, go on to the next with probability ``onward[i]``, or else end."""
        start = np.eye(1, rates.size)[0] if start is None else start
        going = np.append(onward, 0.0)
        return cls._of(Phases.in_series(start, rates * going, rates * (1 - going)))

    @classmethod
    def exponential(cls, rate: float) -> Self:
        """The exponential law of mean ``1 / rate``."""
        return cls.erlang(1, rate)

    @classmethod
    def erlang(cls, k: int, rate: float) -> Self:
        """The sum of ``k`` exponential times of this rate, so of mean ``k / rate``."""
        k = whole(k, "k", 1)
        require_room(k, f"An Erlang law of {k:,} phases")
        return cls._in_series(np.full(k, POSITIVE.one(rate, "rate")), np.ones(k - 1))

    @classmethod
    def hypoexponential(cls, rates: Any) -> Self:
        """The sum of exponential times of these rates."""
        rates = POSITIVE.listed(rates, "rates")
        return cls._in_series(rates, np.ones(rates.size - 1))

    @classmethod
    def hyperexponential(cls, weights: Any, rates: Any) -> Self:
        """An exponential time of rate ``rates[i]`` with probability ``weights[i]``."""
        rates = POSITIVE.listed(rates, "rates")
        start = selection.law(weights, rates.size, "weights")
        return cls._in_series(rates, np.zeros(rates.size - 1), start)

    @classmethod
    def coxian(cls, rates: Any, onward: Any) -> Self:
        """Phases in a row; after phase ``i``, the next follows with probability ``onward[i]``."""
        rates, onward = POSITIVE.listed(rates, "rates"), PROBABILITY.each(onward, "onward")
        if onward.ndim and onward.shape != (rates.size - 1,):
            raise ModelError(
                f"onward has shape {onward.shape} for {rates.size} rates. "
                f"Give one probability for all, or {rates.size - 1}: the last phase always ends."
            )
        return cls._in_series(rates, np.broadcast_to(onward, rates.size - 1))

    @classmethod
    def hyper_erlang(cls, weights: Any, shapes: Any, rates: Any) -> Self:
        """``erlang(shapes[i], rates[i])`` with probability ``weights[i]``."""
        shapes, rates = POSITIVE.listed(shapes, "shapes"), POSITIVE.listed(rates, "rates")
        if shapes.size != rates.size:
            raise ModelError(
                f"There are {shapes.size} shapes and {rates.size} rates. Give one each per branch."
            )
        branches = [cls.erlang(whole(k, f"shapes[{i}]", 1), rates[i]) for i, k in enumerate(shapes)]
        return cls.mixture(weights, branches)

    @classmethod
    def from_moments(cls, mean: float, variance: float, method: str = "auto") -> Self:
        """A law of this mean and variance, whose ``c2 = variance / mean**2``.

        ``method="erlang"`` mixes two Erlang laws of one rate, and needs ``c2 <= 1``.
        ``"coxian"`` has two phases and a gamma law's third moment, and needs ``c2 >= 1/2``.
        ``"auto"`` takes the first up to ``c2 = 1/2``, and the second beyond.

        >>> PhaseType.from_moments(10, 30)
        <PhaseType of order 4>
        """
        mean, variance = POSITIVE.one(mean, "mean"), POSITIVE.one(variance, "variance")
        rates, onward = fits.two_moments(variance / mean / mean, method)
        return cls._in_series(rates / mean, onward)
