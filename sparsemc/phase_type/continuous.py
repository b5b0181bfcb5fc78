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
    """The law of the time until a finite CTMC is absorbed: ``P(X > t) = alpha exp(T t) 1``.

    It behaves like a frozen ``scipy.stats`` law. ``a + b`` is the sum of independent times, and ``c
    * a`` a multiple.

    Parameters
    ----------
    alpha : array_like
        The probability of starting in each phase. What its sum lacks of 1 is an atom at 0.
    T : array_like, sparse matrix or operator
        The sub-generator, with its negative diagonal. Rows are source phases.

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
        """The density, which leaves the atom at 0 out.

        Parameters
        ----------
        x : array_like
            The values at which to evaluate it.

        Returns
        -------
        float or ndarray
            Its value at each ``x``.
        """
        return np.exp(self._log_density(x, LOG_UNDERFLOW))

    def logpdf(self, x: Any) -> Any:
        """The logarithm of ``pdf``, also where that underflows.

        Parameters
        ----------
        x : array_like
            The values at which to evaluate it.

        Returns
        -------
        float or ndarray
            Its value at each ``x``.
        """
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
        """The exponential law.

        Parameters
        ----------
        rate : float
            The positive rate.

        Returns
        -------
        PhaseType
            One phase, of mean ``1 / rate``.
        """
        return cls.erlang(1, rate)

    @classmethod
    def erlang(cls, k: int, rate: float) -> Self:
        """The Erlang law: the sum of exponential times of one rate.

        Parameters
        ----------
        k : int
            The number of phases, from 1 on.
        rate : float
            The rate of each phase.

        Returns
        -------
        PhaseType
            The law, of mean ``k / rate``.
        """
        k = whole(k, "k", 1)
        require_room(k, f"An Erlang law of {k:,} phases")
        return cls._in_series(np.full(k, POSITIVE.one(rate, "rate")), np.ones(k - 1))

    @classmethod
    def hypoexponential(cls, rates: Any) -> Self:
        """The sum of exponential times of different rates.

        Parameters
        ----------
        rates : array_like
            The rate of each phase.

        Returns
        -------
        PhaseType
            The phases in a row.
        """
        rates = POSITIVE.listed(rates, "rates")
        return cls._in_series(rates, np.ones(rates.size - 1))

    @classmethod
    def hyperexponential(cls, weights: Any, rates: Any) -> Self:
        """An exponential time whose rate is chosen at random.

        Parameters
        ----------
        weights : array_like
            The probability of each phase. They sum to 1.
        rates : array_like
            The rate of each phase.

        Returns
        -------
        PhaseType
            The phases side by side.
        """
        rates = POSITIVE.listed(rates, "rates")
        start = selection.law(weights, rates.size, "weights")
        return cls._in_series(rates, np.zeros(rates.size - 1), start)

    @classmethod
    def coxian(cls, rates: Any, onward: Any) -> Self:
        """The Coxian law: phases in a row, after each of which the time may end.

        Parameters
        ----------
        rates : array_like
            The rate of each phase.
        onward : float or array_like
            The probability of going on after each phase but the last, or one for all.

        Returns
        -------
        PhaseType
            The law, which starts in the first phase.
        """
        rates, onward = POSITIVE.listed(rates, "rates"), PROBABILITY.each(onward, "onward")
        if onward.ndim and onward.shape != (rates.size - 1,):
            raise ModelError(
                f"onward has shape {onward.shape} for {rates.size} rates. "
                f"Give one probability for all, or {rates.size - 1}: the last phase always ends."
            )
        return cls._in_series(rates, np.broadcast_to(onward, rates.size - 1))

    @classmethod
    def hyper_erlang(cls, weights: Any, shapes: Any, rates: Any) -> Self:
        """An Erlang law that is chosen at random among several branches.

        Parameters
        ----------
        weights : array_like
            The probability of each branch. They sum to 1.
        shapes, rates : array_like
            The number of phases of each branch, and their rate.

        Returns
        -------
        PhaseType
            ``erlang(shapes[i], rates[i])`` with probability ``weights[i]``.
        """
        shapes, rates = POSITIVE.listed(shapes, "shapes"), POSITIVE.listed(rates, "rates")
        if shapes.size != rates.size:
            raise ModelError(
                f"There are {shapes.size} shapes and {rates.size} rates. Give one each per branch."
            )
        branches = [cls.erlang(whole(k, f"shapes[{i}]", 1), rates[i]) for i, k in enumerate(shapes)]
        return cls.mixture(weights, branches)

    @classmethod
    def from_moments(cls, mean: float, variance: float, method: str = "auto") -> Self:
        """A law with a given mean and variance.

        Parameters
        ----------
        mean, variance : float
            Both are positive. The fit depends on ``c2 = variance / mean**2``.
        method : {"auto", "erlang", "coxian"}
            ``"erlang"`` mixes two Erlang laws of one rate, and needs ``c2 <= 1``. ``"coxian"`` has
            two phases and a gamma law's third moment, and needs ``c2 >= 1/2``. ``"auto"`` takes the
            first up to ``c2 = 1/2``, and the second beyond.

        Returns
        -------
        PhaseType
            A Coxian law with exactly these two moments.

        Examples
        --------
        >>> PhaseType.from_moments(10, 30)
        <PhaseType of order 4>
        """
        mean, variance = POSITIVE.one(mean, "mean"), POSITIVE.one(variance, "variance")
        rates, onward = fits.two_moments(variance / mean / mean, method)
        return cls._in_series(rates / mean, onward)
