"""What the walks and the squarings of this folder share."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sparsemc.core.rates import Rates
from sparsemc.numerics.arrays import Indices, Vector


class Lifetime(NamedTuple):
    """A time to absorption and what is observed of it, as ``Tails`` describes them."""

    rates: Rates
    start: Vector
    loops: Vector | None
    watched: int
    flow: Vector


def uniformized(rates: Rates, rate: float, loops: Vector | None = None) -> sp.csr_array:
    """``P = I + Q / rate``. In discrete time ``rate`` is 1, and ``loops`` is the diagonal."""
    stay = 1 - rates.exit / rate if loops is None else loops
    return sp.csr_array(rates.assembled().matrix / rate + sp.diags_array(stay))


def binary_rate(rates: Rates) -> float:
    """A uniformization rate that is a power of 2, so that times split into steps exactly."""
    return float(2.0 ** math.ceil(math.log2(rates.exit.max() or 1.0)))


def binary_digits(steps: Vector) -> Iterator[tuple[int, Indices]]:
    """Each ``j`` with the places of those whole numbers ``steps`` that have the digit ``2**j``."""
    for j in range(math.frexp(steps.max(initial=0.0))[1]):
        steps, digit = np.divmod(steps, 2)
        if (rows := np.flatnonzero(digit)).size:
            yield j, rows
