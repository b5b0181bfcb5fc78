"""Estimates from random samples, with confidence intervals."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from sparsemc.errors import ModelError

CONFIDENCE = 0.95


@dataclass(frozen=True, eq=False)
class Estimate:
    """A value estimated from a sample. Each field is a float, or an array of one shape.

    Attributes
    ----------
    value, standard_error
        The estimate and its standard deviation. ``float`` and ``np.asarray`` give the value.
    interval
        ``(low, high)``, which holds the true value with probability about ``confidence``.
    """

    value: Any
    standard_error: Any
    interval: tuple[Any, Any]
    confidence: float

    def __float__(self) -> float:
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self.value, dtype=dtype, copy=copy)


def mean(samples: Any, confidence: float) -> Estimate:
    """The mean over the first axis, with Student's interval. One sample gives an endless one."""
    size, value = len(samples), samples.mean(axis=0)
    spread = samples.std(axis=0, ddof=1) if size > 1 else np.full_like(value, np.inf)
    return around(value, spread / np.sqrt(size), size, confidence)


def ratio(numerators: Any, denominators: Any, confidence: float) -> Estimate:
    """The ratio of two means over the same cycles, with the delta method's interval."""
    value = numerators.sum() / denominators.sum()
    residual = mean(numerators - value * denominators, confidence)
    return around(value, residual.standard_error / denominators.mean(), len(numerators), confidence)


def around(value: Any, standard_error: Any, size: int, confidence: float) -> Estimate:
    """An estimate from ``size`` samples with Student's interval."""
    half = -special.stdtrit(max(size - 1, 1), _tail(confidence)) * standard_error
    return _estimate(value, standard_error, value - half, value + half, confidence)


def proportion(hits: Any, size: int, confidence: float) -> Estimate:
    """``hits / size`` with Clopper and Pearson's interval, which holds even with no hit."""
    tail, share = _tail(confidence), hits / size
    distinct, which = np.unique(hits, return_inverse=True)
    low = np.where(distinct > 0, special.betaincinv(distinct, size - distinct + 1, tail), 0.0)
    high = np.where(distinct < size, special.betainccinv(distinct + 1, size - distinct, tail), 1.0)
    spread = np.sqrt(share * (1 - share) / size)
    return _estimate(share, spread, low[which], high[which], confidence)


def _tail(confidence: float) -> float:
    if not (isinstance(confidence, numbers.Real) and 0 < confidence < 1):
        raise ModelError(f"confidence is {confidence!r}. Give a probability, such as 0.95.")
    return (1 - confidence) / 2


def _estimate(value: Any, spread: Any, low: Any, high: Any, confidence: float) -> Estimate:
    if np.ndim(value) == 0:
        value, spread, low, high = (np.asarray(x).item() for x in (value, spread, low, high))
    return Estimate(value, spread, (low, high), confidence)


def generator(seed: Any) -> np.random.Generator:
    """NumPy's generator for a user's ``seed``."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"seed is {seed!r}. Give an integer that is 0 or more, or a numpy Generator."
        ) from None
