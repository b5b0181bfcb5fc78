"""Discrete phase-type laws."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from sparsemc.core import selection
from sparsemc.core.arguments import PROBABILITY, Range, whole
from sparsemc.numerics.rounding import LOG_UNDERFLOW, SMALLEST
from sparsemc.phase_type.law import PhaseTypeLaw
from sparsemc.phase_type.phases import Phases, checked, require_room
from sparsemc.phase_type.source import Direct

_SUCCESS = Range(SMALLEST, 1.0, "a probability above 0, up to 1")


class DiscretePhaseType(PhaseTypeLaw):
    """The law of the steps until a finite DTMC is absorbed: ``P(X > k) = alpha S^k 1``.

    It behaves like a frozen ``scipy.stats`` law. ``a + b`` is the sum of independent counts, and
    ``c * a`` a whole multiple.

    Parameters
    ----------
    alpha : array_like
        The probability of starting in each phase. What its sum lacks of 1 is ``P(X = 0)``.
    S : array_like, sparse matrix or operator
        The sub-stochastic matrix. Rows are source phases.

    Examples
    --------
    >>> tosses = DiscretePhaseType([1, 0], [[0.5, 0.5], [0.5, 0]])  # Until two heads in a row.
    >>> print(f"{tosses.mean():.3f} {tosses.pmf(2):.3f}")
    6.000 0.250
    """

    _discrete = True

    def __init__(self, alpha: Any, S: Any) -> None:
        self._source = Direct(checked(alpha, S, discrete=True))

    @property
    def S(self) -> sp.csr_array:
        """The sub-stochastic matrix, newly assembled."""
        return self._phases.moves

    def pmf(self, k: Any) -> Any:
        """The mass function, ``P(X = k)``.

        Parameters
        ----------
        k : array_like
            The numbers of steps.

        Returns
        -------
        float or ndarray
            Its value at each ``k``.
        """
        return np.exp(self._log_density(k, LOG_UNDERFLOW))

    def logpmf(self, k: Any) -> Any:
        """The logarithm of ``pmf``, also where that underflows.

        Parameters
        ----------
        k : array_like
            The numbers of steps.

        Returns
        -------
        float or ndarray
            Its value at each ``k``.
        """
        return self._log_density(k, math.inf)

    def __mul__(self, factor: int) -> Self:
        """The law of ``factor * X``, for a whole number."""
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return self._of(self._source.scaled(whole(factor, "The factor of a discrete law", 1)))

    __rmul__ = __mul__

    @classmethod
    def geometric(cls, p: float) -> Self:
        """The number of trials up to and including the first success.

        Parameters
        ----------
        p : float
            The probability of success in each trial, above 0.

        Returns
        -------
        DiscretePhaseType
            One phase, of mean ``1 / p``.
        """
        return cls.negative_binomial(1, p)

    @classmethod
    def negative_binomial(cls, k: int, p: float) -> Self:
        """The number of trials up to and including success number ``k``.

        Parameters
        ----------
        k : int
            The number of successes, from 1 on.
        p : float
            The probability of success in each trial, above 0.

        Returns
        -------
        DiscretePhaseType
            The law, of mean ``k / p``.
        """
        k, p = whole(k, "k", 1), _SUCCESS.one(p, "p")
        require_room(k, f"A law of {k:,} phases")
        last = np.eye(1, k, k - 1)[0]
        phases = Phases.in_series(np.eye(1, k)[0], p * (1 - last), p * last)
        return cls._of(replace(phases, loops=np.full(k, 1 - p)))

    @classmethod
    def from_pmf(cls, pmf: Any) -> Self:
        """A law on finitely many values.

        Parameters
        ----------
        pmf : array_like
            ``pmf[k]`` is ``P(X = k)``, from ``k = 0`` on. They sum to 1.

        Returns
        -------
        DiscretePhaseType
            The law, with a phase for each value above 0.
        """
        pmf = PROBABILITY.listed(pmf, "pmf")
        pmf = selection.law(pmf, pmf.size, "pmf")
        start = pmf[:0:-1].copy() if pmf.size > 1 else np.zeros(1)  # Phases count down.
        last = np.eye(1, start.size, start.size - 1)[0]
        phases = Phases.in_series(start, 1 - last, last)
        return cls._of(replace(phases, atom=float(pmf[0]), loops=np.zeros(start.size)))
