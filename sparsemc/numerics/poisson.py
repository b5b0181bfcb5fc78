"""Poisson probabilities, which weigh the steps of uniformization.

There are three ways to compute them, each with its own range and rounding:

- ``weights`` serves a window around any mean;
- ``first_weights`` serves many small means at once, from 0 on, and is not normalised;
- ``log_weights`` serves any window, however far in a tail, as logarithms.

References
----------
Fox and Glynn (1988), Computing Poisson probabilities, Commun. ACM 31(4).
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from sparsemc.numerics.arrays import Vector
from sparsemc.numerics.rounding import UNIT_ROUNDOFF

#: From here on, three terms of Stirling's series are exact in doubles.
_STIRLING_FROM = 100


def deviation(variance: Any, depth: float) -> Any:
    """An ``x`` such that a walk ever strays ``x`` above (or below) its mean w.p. < exp(-depth).

    The walk is a Poisson count, or the difference of two. Bennett's exponent is
    ``(v + x) log(1 + x / v) - x``. It is convex, so Newton's method from Bernstein's weaker bound
    stays on the safe side.
    """
    variance = np.clip(variance, 1e-290, 1e300)
    x = depth / 3 + np.sqrt(depth**2 / 9 + 2 * variance * depth)
    exact_enough = variance < 1e8  # Beyond, the exponent cancels and Bernstein's is as good.
    for _ in range(3):
        slope = np.log1p(x / variance)
        x = np.where(exact_enough, x - ((variance + x) * slope - x - depth) / slope, x)
    return x


def window(mean: float, depth: float) -> tuple[int, int]:
    """``first`` and ``last`` such that each tail outside them is below ``exp(-depth)``."""
    spread = math.sqrt(2 * depth) * math.sqrt(mean)
    # Bernstein's bound is cheap, and loose only for a small mean.
    above = (
        float(deviation(mean, depth))
        if 1e3 * mean < depth < 1e9
        else depth / 3 + math.hypot(depth / 3, spread)
    )
    return max(math.floor(mean - spread) - 1, 0), math.ceil(mean + above) + 1


def outward_products(ratios: Vector, mode: int) -> Vector:
    """The weights that are 1 at ``mode``, given the ratio of each to the one before."""
    products = np.ones(ratios.size + 1)
    np.cumprod(ratios[mode:], out=products[mode + 1 :])
    np.cumprod(1 / ratios[:mode][::-1], out=products[:mode][::-1])
    return products


def weights(mean: float, first: int, last: int) -> Vector:
    """The law given that the count is from ``first`` to ``last``, which hold the mode.

    It is built outwards from the mode and then normalised, so no weight underflows early. A step
    from the mode adds at most three roundings to a weight, and a term adds one to their sum.
    """
    products = outward_products(mean / np.arange(first + 1.0, last + 1.0), int(mean) - first)
    return products / products.sum()


def first_weights(means: Vector, last: int) -> Vector:
    """A row for each mean, of the probabilities of 0 to ``last``. ``exp(-mean)`` must be normal."""
    ratios = means[:, np.newaxis] / np.arange(1.0, last + 1)
    return np.cumprod(np.column_stack([np.exp(-means), ratios]), axis=1)


def first_weights_rounding(last: int) -> Vector:
    """The relative error of each column of ``first_weights``, underflow aside.

    ``exp`` is allowed four roundings. Each factor adds two, and a third covers their products.
    """
    return (3.0 * np.arange(last + 1) + 4) * UNIT_ROUNDOFF


def log_weights(mean: float, first: int, last: int) -> tuple[float, Vector]:
    """The log of the greatest weight from ``first`` to ``last``, and the logs relative to it."""
    top = min(max(math.floor(mean), first), last)
    rises = np.log(mean / np.arange(first + 1, last + 1))
    below, above = rises[: top - first], rises[top - first :]
    logs = np.concatenate([-np.cumsum(below[::-1])[::-1], [0.0], np.cumsum(above)])
    if top < _STIRLING_FROM:
        return top * math.log(mean) - mean - math.lgamma(top + 1), logs
    ratio = math.log1p((top - mean) / mean) if 2 * top > mean else math.log(top / mean)
    stirling = (1 / 12 - (1 / 360 - 1 / (1260 * top**2)) / top**2) / top
    return top - mean - top * ratio - math.log(2 * math.pi * top) / 2 - stirling, logs
