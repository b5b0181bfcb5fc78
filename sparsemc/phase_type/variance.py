"""The variance of a phase-type law as a sum of squares, for laws whose raw moments cancel.

Let ``m`` hold the mean time left in each phase, and 0 for absorption. By the law of total
variance, each jump adds the variance of ``m`` over its targets, and so does the start. In
continuous time, each stay adds the variance of its length too.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from sparsemc.numerics.arrays import Vector
from sparsemc.phase_type.phases import Phases, earned


def total_variance(phases: Phases, means: Vector) -> float:
    """The variance, from the mean time to absorption from each phase."""
    rates, means = phases.rates, np.append(means, 0.0)
    added = _scatter(phases.jumps, means) + (0.0 if phases.discrete else 1 / rates.exit)
    start = sp.csr_array(np.append(phases.start, phases.atom)[None, :])
    return float(_scatter(start, means)[0] + phases.start @ earned(rates, added)[0])


def _scatter(weights: sp.csr_array, values: Vector) -> Vector:
    """For each row, the weighted sum of the squared distances of ``values`` from their mean.

    They are first taken from the row's likeliest value, so that the rounding of the mean does
    not pass for scatter where one target is all but certain.
    """
    weights.eliminate_zeros()
    firsts, counts = weights.indptr[:-1], np.diff(weights.indptr)
    shares, targets = weights.data, values[weights.indices]
    likeliest = shares == np.repeat(np.maximum.reduceat(shares, firsts), counts)
    targets -= np.repeat(np.maximum.reduceat(targets * likeliest, firsts), counts)
    mean = np.add.reduceat(shares * targets, firsts) / np.add.reduceat(shares, firsts)
    targets -= np.repeat(mean, counts)
    return np.add.reduceat(shares * targets * targets, firsts)
